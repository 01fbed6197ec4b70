# The paper's: the cross-validation error of a batch.
kind: rippa
