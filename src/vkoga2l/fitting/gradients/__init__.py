"""Members that also fit a solver's gradients."""
