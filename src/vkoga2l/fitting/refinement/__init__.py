"""Refining the centers, their widths, A and the warps, as a second Lightning stage."""
