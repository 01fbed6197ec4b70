"""A Gaussian process given the rows: the mean, the variance and the cross-validation of one model."""
