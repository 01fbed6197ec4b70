"""Refining the inducing points, their length scales, A and the warps, as a second Lightning stage."""
