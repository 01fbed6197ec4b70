"""Kriging for few rows: hyperparameters by marginal likelihood."""
