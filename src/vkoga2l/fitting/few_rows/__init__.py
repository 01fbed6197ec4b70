"""Choosing the kernel and A by marginal likelihood."""
