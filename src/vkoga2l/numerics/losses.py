"""The loss for learning the first layer, on batches z (…, B, b) and y (…, B, q).

It costs one factorization of K = φ(distances) + λI per batch, and finds ∂L/∂K in closed form.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.numerics.closed_form import with_gradients
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.linalg import cholesky, inverse_from
from vkoga2l.numerics.pairwise import Translates, pull_back

# Keeps the logarithm of a loss finite for a constant target.
NEGLIGIBLE = 1e-30


class Loss(NamedTuple):
    value: Tensor
    retried_with: float  # Regularization that a failed factorization needed; normally 0.


def rippa_loss(
    kernel: Kernel,
    z: Tensor,
    y: Tensor,
    regularization: Tensor,
    folds: int | None = None,
    weights: Tensor | None = None,
) -> Loss:
    """The mean squared k-fold cross-validation error of batches z (…, rows, b) and y (…, rows, q).

    No `folds` means leave one out.
    """
    with torch.no_grad():
        matrix, slope = Translates(kernel, z).matrix_with_slope(z)
        if weights is not None:
            # A row's noise is then λ / weight, and its squared error counts by its weight.
            roots = weights.sqrt()
            y, matrix, slope = y * roots, matrix * roots * roots.mT, slope * roots * roots.mT
        lower, retried_with = cholesky(matrix, regularization)
        value, by_matrix = _rippa(lower, y, folds)
        by_regularization = by_matrix.diagonal(dim1=-2, dim2=-1).sum()
        slope.diagonal(dim1=-2, dim2=-1).zero_()
        weighted = slope.mul_(by_matrix)
        by_z = pull_back(weighted, z, z) + pull_back(weighted.mT, z, z)
    return Loss(with_gradients(value, (z, by_z), (regularization, by_regularization)), retried_with)


class _Folds:
    """The diagonal blocks of G. Folds are runs of rows whose lengths differ by at most one."""

    def __init__(self, inverse: Tensor, folds: int | None) -> None:
        size = inverse.shape[-1]
        self.inverse = inverse
        self.same_fold = None
        if folds is not None and folds < size:
            fold = torch.arange(size, device=inverse.device) * folds // size
            self.same_fold = fold[:, None] == fold
            self.factor = cholesky(inverse * self.same_fold).lower

    def solve(self, right: Tensor) -> Tensor:
        if self.same_fold is None:
            return right / self.inverse.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        return torch.cholesky_solve(right, self.factor)

    def sandwich(self, u: Tensor, e: Tensor) -> Tensor:
        """G W G, where W keeps the diagonal blocks of u eᵀ."""
        if self.same_fold is None:
            return (self.inverse * (u * e).sum(-1).unsqueeze(-2)) @ self.inverse
        return self.inverse @ ((u @ e.mT) * self.same_fold) @ self.inverse


def _rippa(lower: Tensor, y: Tensor, folds: int | None) -> tuple[Tensor, Tensor]:
    inverse = inverse_from(lower).mT
    blocks = _Folds(inverse, folds)
    c = inverse @ y
    errors = blocks.solve(c)
    u = blocks.solve(errors) * (2 / errors.numel())
    return errors.square().mean(), blocks.sandwich(u, errors).sub_((inverse @ u) @ c.mT)
