"""The fit: from training data to candidates, an ensemble of them, and the saved model."""
