"""What a fitted model says of new doses, covariates and patients."""
