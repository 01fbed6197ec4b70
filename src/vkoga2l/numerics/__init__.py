"""The mathematics, on torch tensors of any device."""
