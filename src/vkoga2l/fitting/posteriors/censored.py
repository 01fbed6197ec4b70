"""The Gaussian process behind a target that is cut off at a floor or a ceiling: the Tobit model.

A row on a bound says only that the uncut response lies beyond it. Expectation propagation (Minka, 2001)
replaces that fact by a value with a noise, so that the result is an exact posterior on changed rows.
"""

from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.exact import ExactPosterior
from vkoga2l.numerics.covariance import translates_of
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.rows import Rows

_SWEEPS, _DAMPING = 12, 0.6
# A row far beyond its bound says nothing. Its noise stops at this many times its variance, to save digits.
_LARGEST_NOISE = 1e4


class CensoredPosterior(ExactPosterior):
    """Its cross-validation keeps the changed values of the other rows, as is usual for this method."""

    def __init__(self, hyperparameters: Hyperparameters, rows: Rows, sides: Tensor) -> None:
        """Condition on scaled `rows` of one target. `sides` (rows, 1) is −1 on a floor, 1 on a ceiling."""
        centers = hyperparameters.embedding(rows.x)
        matrix = translates_of(hyperparameters.kernel, centers).matrix(centers)
        inside = rows.where(sides[:, 0] == 0)
        signal = (
            (ExactPosterior(hyperparameters, inside).coefficients * inside.y).mean().clamp(min=NEGLIGIBLE)
        )

        noise = hyperparameters.regularization * hyperparameters.noise_factors(rows.x)[:, None]
        given = torch.ones_like(rows.y) if rows.weights is None else rows.weights
        # Each row's precision, and its precision times its value, for a signal of one.
        precisions = torch.where(sides == 0, given / noise, 1 / matrix.diagonal()[:, None])
        pulls = precisions * rows.y
        for _ in range(_SWEEPS):
            changed = replace(rows, y=pulls / precisions, weights=precisions * noise)
            posterior = ExactPosterior(hyperparameters, changed, centers=centers, matrix=matrix)
            left_out = (1 / posterior.inverse.diagonal()[:, None] - 1 / precisions).clamp(min=0)
            values, noises = _matched(
                changed.y - posterior.errors(), left_out, noise / given, rows.y, sides, signal
            )
            precisions = precisions.lerp(1 / noises, _DAMPING).where(sides != 0, precisions)
            pulls = pulls.lerp(values / noises, _DAMPING).where(sides != 0, pulls)
        changed = replace(rows, y=pulls / precisions, weights=precisions * noise)
        super().__init__(hyperparameters, changed, centers=centers, matrix=matrix)


def _matched(
    means: Tensor, variances: Tensor, noises: Tensor, bounds: Tensor, sides: Tensor, signal: Tensor
) -> tuple[Tensor, Tensor]:
    """The values and noises that move each left-out prediction as much as its lying beyond the bound does."""
    totals = variances + noises
    deviations = (signal * totals).sqrt()
    z = (sides * (means - bounds) / deviations).clamp(-1e3, 30)
    hazards = (2 / torch.pi) ** 0.5 / torch.special.erfcx(-z / 2**0.5)
    shrinkage = (hazards * (hazards + z)).clamp(1 / _LARGEST_NOISE, 1)
    return means + sides * deviations * hazards / shrinkage, (totals / shrinkage - variances).maximum(noises)
