"""Whether a smooth model's held-out errors suggest a response that is rough in some places."""

import torch
from torch import Tensor

from vkoga2l.fitting.candidate import Candidate
from vkoga2l.fitting.folds import BY_ROW
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.heuristics import Heuristic
from vkoga2l.numerics.losses import NEGLIGIBLE

_LEAST_ROWS, _SAMPLE_ROWS, _NEIGHBOURS = 40, 1000, 5
# The RMS over the mean size is 1.25 for normal errors. These are heavy tails, with and without regard to the
# variance that the model expects. They count from this nmse on.
_HEAVY_STANDARDIZED, _HEAVY, _NMSE_FOR_TAILS = 1.45, 2.2, 3e-4
# Large errors gather if their ranks correlate so much between neighbours. That counts from this nmse on.
_GATHERED, _NMSE_FOR_GATHERING = 0.09, 0.01


def is_suggested(smooth: Candidate, data: TrainingData) -> bool:
    """Whether the errors at the one target of `data` are worth lowering, and have heavy tails or gather."""
    if data.total < _LEAST_ROWS or data.table.baseline is not None:
        return False
    rows, residuals = data.scored, smooth.residuals[BY_ROW]
    column = smooth.data.columns_of(data.targets).to(rows.x.device)
    errors = data.within_bounds(residuals.errors[:, column], rows)
    transforms = data.table.transforms
    transform, std = (
        transforms.targets.of(data.targets).on(rows.x.device),
        transforms.target_std[data.targets],
    )
    misses = transform.unclipped(rows.y) - transform.unclipped(rows.y - errors)
    nmse = float(rows.weighted(misses).square().mean()) / (float(std) ** 2 or 1)
    nmse = max(nmse, float(rows.weighted(errors).square().mean()) / data.variance)

    sizes, noises = errors[:, 0].abs(), residuals.noises / (1 if rows.weights is None else rows.weights[:, 0])
    standardized = sizes / (residuals.variances + noises).sqrt()
    is_heavy = _peakedness(standardized) > _HEAVY_STANDARDIZED or _peakedness(sizes) > _HEAVY
    is_rough = (nmse > _NMSE_FOR_TAILS and is_heavy) or (
        nmse > _NMSE_FOR_GATHERING
        and _gathers(
            standardized[:_SAMPLE_ROWS], smooth.posterior.hyperparameters.embedding(rows.x[:_SAMPLE_ROWS])
        )
    )
    return Heuristic.NONLINEAR.is_on if is_rough else not Heuristic.NONLINEAR_TRIGGER.is_on


def _peakedness(sizes: Tensor) -> float:
    return float(sizes.square().mean().sqrt() / (sizes.mean() + NEGLIGIBLE))


def _gathers(sizes: Tensor, points: Tensor) -> bool:
    """Moran's test, on the ranks of the `sizes`. Chance alone gives a correlation below 1 / √rows."""
    ranks = sizes.argsort().argsort().to(sizes.dtype) - (len(sizes) - 1) / 2
    nearest = torch.cdist(points, points).fill_diagonal_(torch.inf).topk(_NEIGHBOURS, largest=False).indices
    correlation = (ranks * ranks[nearest].mean(1)).mean() / ranks.square().mean()
    return bool(correlation > max(_GATHERED, len(sizes) ** -0.5))
