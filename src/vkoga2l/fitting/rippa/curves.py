"""What is logged about A while it is learned."""

import torch

from vkoga2l.engine.monitor import Monitor
from vkoga2l.fitting.geometry import Geometry

_MOST_SINGULAR_VALUES_LOGGED = 32
_MOST_ENTRIES_LOGGED = 400


def log_geometry(monitor: Monitor, geometry: Geometry, epoch: int) -> None:
    matrix, warp = geometry.embedding.matrix, geometry.embedding.warp
    values = torch.linalg.svdvals(matrix)[:_MOST_SINGULAR_VALUES_LOGGED].tolist()
    scalars = {f"singular_value/{number:02}": value for number, value in enumerate(values, 1)}
    scalars["rippa/regularization"] = geometry.regularization
    if warp:
        scalars["warp/largest_slope_ratio"] = float((warp.slopes.amax(1) / warp.slopes.amin(1)).max())
    monitor.scalars(scalars, epoch)
    if matrix.numel() <= _MOST_ENTRIES_LOGGED:
        monitor.matrices.append(matrix.tolist())
