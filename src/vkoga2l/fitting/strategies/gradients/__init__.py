"""Gradient-enhanced kriging: candidates that also fit a solver's gradients."""
