# The marginal likelihood of a batch.
kind: likelihood
