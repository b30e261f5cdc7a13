"""The stepwise search for covariate effects."""
