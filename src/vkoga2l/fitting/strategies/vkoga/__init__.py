"""The two-layer VKOGA of the paper. Start reading at fit.py."""
