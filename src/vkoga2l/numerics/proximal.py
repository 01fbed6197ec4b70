"""The misfit of a batch, with coefficients that it may move only so far from those of the batch before.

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


class Pulls(NamedTuple):
    """α minimizes ‖K α − y‖² + damping ‖α − previous‖² + rows · ridge ‖α‖²."""

    damping: float
    ridge: float


def least_damping(rows: int, centers: int, dtype: torch.dtype) -> float:
    """Below this, the rounding of KᵀK spoils the steps."""
    return 0.5 * torch.finfo(dtype).eps * rows * centers


def updated_coefficients(matrix: Tensor, rows: Rows, previous: Tensor, pulls: Pulls) -> Tensor:
    """The α of `Pulls`, for the kernel `matrix` of `rows`, through the smaller of its two Gram matrices."""
    shift = pulls.damping + len(matrix) * pulls.ridge
    start = previous * (pulls.damping / shift)
    matrix, targets = rows.weighted(matrix), rows.weighted(rows.y).to(matrix.dtype)
    residual = targets - matrix @ start.to(matrix.dtype)
    if len(matrix) >= len(start):
        return start + solve_gram(matrix, shift, (residual.T @ matrix).T)
    return start + (solve_gram(matrix.T, shift, residual).T @ matrix).T


def carried_loss(
    kernel: Kernel,
    rows: Rows,
    centers: Tensor,
    widths: Tensor,
    previous: Tensor,
    pulls: Pulls,
    dtype: torch.dtype = torch.float64,
) -> tuple[Tensor, Tensor]:
    """The minimum that `Pulls` describes, as a function of rows.x, centers and widths; and its α.

    At the minimum α's own change does not count, so the gradient holds α fixed. The rows × centers
    arithmetic runs in `dtype`.
    """
    with torch.no_grad():
        z, c, s = (t.to(dtype) for t in (rows.x, centers, widths))
        matrix, slope = Translates(kernel, c, s).matrix_with_slope(z)
        coefficients = updated_coefficients(matrix, rows, previous, pulls)
        alpha = coefficients.to(dtype)
        residual = rows.weighted(matrix @ alpha - rows.y.to(dtype))
        value = (
            residual.square().sum()
            + pulls.damping * (coefficients - previous).square().sum()
            + len(z) * pulls.ridge * coefficients.square().sum()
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
    pairs = ((t, own.to(t.dtype)) for t, own in zip((rows.x, centers, widths), gradients, strict=True))
    return with_gradients(value, *pairs), coefficients
