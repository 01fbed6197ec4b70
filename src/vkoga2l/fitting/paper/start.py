"""A start for a rectangular A. At the first rows of the identity, the loss may be flat."""

import torch
from torch import Tensor

from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.linalg import cholesky
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.spectrum import Spectrum
from vkoga2l.settings.fit import Settings

_ROWS, _ROUNDS, _MOST_TARGETS = 1000, 3, 8
_KERNEL, _REGULARIZATION = Kernel("matern", 1), 1e-3


@torch.no_grad()
def leading_directions(rows: Rows, settings: Settings) -> Tensor | None:
    """metric.rank directions along which a kernel ridge regression's gradient is largest, as rows of A.

    Each round fits in the metric that the one before has found (Radhakrishnan et al., 2024). The result is
    None if A is square, or if the targets do not vary.
    """
    rank, inputs, sample = settings.metric.rank, rows.x.shape[1], rows.gathered(_ROWS)
    if not rank or rank >= inputs:
        return None
    u, y = sample.x - sample.x.mean(0), (sample.y - sample.y.mean(0))[:, :_MOST_TARGETS]
    metric = torch.eye(inputs, dtype=u.dtype, device=u.device)
    for _ in range(_ROUNDS):
        metric = metric / (u @ metric.T).square().sum(1).mean().sqrt().clamp(min=1e-300)
        translates = Translates(_KERNEL, z := u @ metric.T)
        matrix, slope = translates.matrix_with_slope(z)
        coefficients = torch.cholesky_solve(y, cholesky(matrix, _REGULARIZATION).lower)
        gradients = torch.cat([translates.pull_back(slope * one, z) for one in coefficients.T]) @ metric
        metric = Spectrum.of(gradients).leading(inputs)
    if len(metric) < rank or not metric.norm() > 0:
        return None
    # As large as those rows of εI would be.
    return metric[:rank] * (settings.metric.epsilon * rank**0.5 / metric[:rank].norm())
