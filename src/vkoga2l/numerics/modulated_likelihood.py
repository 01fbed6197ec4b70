"""The marginal likelihood of a kernel whose amplitude and noise differ from row to row.

    K_ij = a_i a_j φ(‖z_i − z_j‖) + t_i · t_j + 1 + noise_i [i = j]

With G = K⁻¹ and c = G y / σ, its negative logarithm changes by ⟨G − c cᵀ, dK⟩ / 2 for each target.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.linalg import cholesky, inverse_from
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.pairwise import Translates, pull_back


class RowTerms(NamedTuple):
    """What the kernel needs to know of each row. All four may have a leading axis."""

    z: Tensor  # (rows, b)
    trend: Tensor  # t, (rows, k)
    log_amplitudes: Tensor  # (rows,)
    noises: Tensor  # (rows,)


@torch.no_grad()
def negative_log_likelihood(
    kernel: Kernel, terms: RowTerms, y: Tensor, signal_precision: float = 0.0
) -> tuple[Tensor, RowTerms]:
    """Its mean over the targets y (rows, q), up to a constant, and its derivatives by the `terms`.

    Each target's σ² takes its likeliest value. Where that is above one, half the square of its logarithm is
    added, times the `signal_precision`.
    """
    z, trend, log_amplitudes, noises = terms
    matrix, slope = Translates(kernel, z).matrix_with_slope(z)
    amplitudes = log_amplitudes.exp()
    products = torch.outer(amplitudes, amplitudes)
    matrix *= products
    lower = cholesky(torch.addmm(matrix, trend, trend.T).add_(1), noises).lower
    inverse = inverse_from(lower).mT
    solved = inverse @ y
    signals = (solved * y).mean(0).clamp(min=0) + NEGLIGIBLE
    excess = signals.log().clamp(min=0)
    losses = (len(y) * signals.log() + signal_precision * excess.square()) / 2
    pulls = (1 + 2 * signal_precision * excess / len(y)) / signals
    by_matrix = inverse.addmm_(solved * pulls, solved.T, alpha=-1 / y.shape[1])
    gradients = RowTerms(
        pull_back(slope.mul_(products).mul_(by_matrix), z, z),
        by_matrix @ trend,
        matrix.mul_(by_matrix).sum(1),
        by_matrix.diagonal() / 2,
    )
    return losses.mean() + lower.diagonal().log().sum(), gradients
