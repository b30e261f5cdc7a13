"""What optimisers, the covariance step, analyses and reports know of a model."""
