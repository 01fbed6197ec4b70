"""The last phase of a fit: from ensembles to a saved model with error bars."""
