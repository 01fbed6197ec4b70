"""What is logged about A while it is learned."""

import torch
from torch import Tensor

from vkoga2l.engine.monitor import Monitor
from vkoga2l.numerics.warp import Warp

_MOST_SINGULAR_VALUES_LOGGED = 32
_MOST_ENTRIES_LOGGED = 400


def log_hyperparameters(monitor: Monitor, matrix: Tensor, warp: Warp | None, noise: float, step: int) -> None:
    """Log A's singular values, λ, and how far the warps are from straight."""
    values = torch.linalg.svdvals(matrix)[:_MOST_SINGULAR_VALUES_LOGGED].tolist()
    scalars = {f"singular_value/{number:02}": value for number, value in enumerate(values, 1)}
    scalars["rippa/regularization"] = noise
    if warp:
        scalars["warp/largest_slope_ratio"] = float((warp.slopes.amax(1) / warp.slopes.amin(1)).max())
    monitor.scalars(scalars, step)
    if matrix.numel() <= _MOST_ENTRIES_LOGGED:
        monitor.matrices.append(matrix.tolist())
