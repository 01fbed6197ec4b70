"""The squared error of a batch, with coefficients that may move only so far from those of the last batch.

Solving for α afresh needs many rows for each center. Pulled towards its last value, α remembers the
earlier batches, and a batch may have fewer rows than there are centers.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.numerics.closed_form import with_gradients
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.linalg import solve_gram
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.rows import Rows


class Penalties(NamedTuple):
    """α minimizes ‖K α − y‖² + damping ‖α − previous‖² + rows · ridge ‖α‖²."""

    damping: float
    ridge: float


def least_damping(rows: int, centers: int, dtype: torch.dtype) -> float:
    """The damping below which the rounding of KᵀK spoils the steps."""
    return 0.5 * torch.finfo(dtype).eps * rows * centers


def updated_coefficients(matrix: Tensor, rows: Rows, previous: Tensor, penalties: Penalties) -> Tensor:
    """The α (n, q) of `Penalties` for the kernel `matrix` of `rows`, by the smaller of its Gram matrices."""
    shift = penalties.damping + len(matrix) * penalties.ridge
    start = previous * (penalties.damping / shift)
    matrix, targets = rows.weighted(matrix), rows.weighted(rows.y).to(matrix.dtype)
    residual = targets - matrix @ start.to(matrix.dtype)
    if len(matrix) >= len(start):
        return start + solve_gram(matrix, shift, (residual.T @ matrix).T)
    return start + (solve_gram(matrix.T, shift, residual).T @ matrix).T


def carried_loss(
    kernel: Kernel,
    rows: Rows,
    centers: Tensor,
    inverse_scales: Tensor,
    previous: Tensor,
    penalties: Penalties,
    dtype: torch.dtype = torch.float64,
) -> tuple[Tensor, Tensor]:
    """The minimum that `Penalties` describes, differentiable in rows.x, centers and scales; and its α.

    At the minimum α's own change does not count, so the gradient holds α fixed. The rows × centers
    arithmetic runs in `dtype`.
    """
    with torch.no_grad():
        z, c, s = (t.to(dtype) for t in (rows.x, centers, inverse_scales))
        matrix, slope = Translates(kernel, c, s).matrix_with_slope(z)
        coefficients = updated_coefficients(matrix, rows, previous, penalties)
        alpha = coefficients.to(dtype)
        residual = rows.weighted(matrix @ alpha - rows.y.to(dtype))
        value = (
            residual.square().sum()
            + penalties.damping * (coefficients - previous).square().sum()
            + len(z) * penalties.ridge * coefficients.square().sum()
        )
        # The derivative by an entry of K is left · rightᵀ. For one target, that needs no pass of its own.
        left, right = 2 * rows.weighted(residual), alpha
        if alpha.shape[1] > 1:
            slope.mul_(left @ right.T)
            left, right = z.new_ones(len(z), 1), z.new_ones(len(c), 1)
        stretch, width = s.square(), z.shape[1]
        push, pull = (left * (slope @ (right * torch.cat([stretch, stretch * c], 1)))).split(width, 1)
        powers = left * torch.cat([z, z * z, torch.ones_like(left)], 1)
        first, second, mass = (right * (powers.T @ slope).T).split([width, width, 1], 1)
        gradients = push * z - pull, stretch * (mass * c - first), s * (second + c * (mass * c - 2 * first))
    pairs = (
        (t, gradient.to(t.dtype))
        for t, gradient in zip((rows.x, centers, inverse_scales), gradients, strict=True)
    )
    return with_gradients(value, *pairs), coefficients
