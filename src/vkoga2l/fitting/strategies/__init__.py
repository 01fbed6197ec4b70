"""The ways of fitting. Each has a function `fit` that proposes candidates."""
