"""The first phase of a fit: from a data set to training data."""
