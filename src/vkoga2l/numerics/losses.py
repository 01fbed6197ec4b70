"""The losses for learning the first layer, on a batch's kernel matrix K (…, B, B) and targets y (…, B, q).

Each costs one factorization, and finds ∂L/∂K in closed form. A user's loss is a function of the same two.
"""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from vkoga2l.numerics.closed_form import with_gradients
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.linalg import cholesky, inverse_from
from vkoga2l.numerics.pairwise import Translates, pull_back
from vkoga2l.numerics.user_kernel import UserKernel

# Keeps the logarithm of a loss finite for a constant target.
NEGLIGIBLE = 1e-30


def regularized_matrix(
    kernel: Kernel, z: Tensor, regularization: Tensor, roots: Tensor | None = None
) -> Tensor:
    """K = φ(distances) + λI for batches z (…, B, b).

    With the `roots` (…, B, 1) of the rows' weights, φ is multiplied by those of both rows. For targets that
    are multiplied by them too, a row's noise is then λ / weight, and its squared error counts by its weight.
    """
    if not isinstance(kernel, UserKernel):
        return _RegularizedMatrix.apply(kernel, z, regularization, roots)
    matrix = kernel((z[..., None, :] - z[..., None, :, :]).square().sum(-1))
    if roots is not None:
        matrix = matrix * roots * roots.mT
    return matrix + regularization * torch.eye(z.shape[-2], dtype=z.dtype, device=z.device)


class _RegularizedMatrix(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Kernel, z: Tensor, regularization: Tensor, roots: Tensor | None) -> Tensor:
        matrix, slope = Translates(kernel, z).matrix_with_slope(z)
        if roots is not None:
            matrix, slope = matrix * roots * roots.mT, slope * roots * roots.mT
        matrix.diagonal(dim1=-2, dim2=-1).add_(regularization)
        slope.diagonal(dim1=-2, dim2=-1).zero_()
        ctx.z, ctx.slope = z.detach(), slope
        return matrix

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        (by_matrix,), z = upstream, ctx.z
        by_z = pull_back(ctx.slope * (by_matrix + by_matrix.mT), z, z)
        return (
            None,
            by_z,
            by_matrix.diagonal(dim1=-2, dim2=-1).sum() if ctx.needs_input_grad[2] else None,
            None,
        )


class ClosedFormLoss(ABC):
    """A positive loss that knows its own gradient."""

    retried_with = 0.0  # The most regularization that a failed factorization has needed.

    def __call__(self, matrix: Tensor, y: Tensor) -> Tensor:
        with torch.no_grad():
            lower, retried_with = cholesky(matrix)
            value, by_matrix = self.value_and_gradient(lower, y)
        self.retried_with = max(self.retried_with, retried_with)
        return with_gradients(value, (matrix, by_matrix))

    @abstractmethod
    def value_and_gradient(self, lower: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The mean over the batches and its derivative by K, from K's Cholesky factor."""


class RippaLoss(ClosedFormLoss):
    """The mean squared k-fold cross-validation error. No `folds` means leave one out.

    With G = K⁻¹, the errors e of a fold V solve G[V, V] e = (G y)[V] (Rippa, 1999; Marchetti, 2021).
    """

    def __init__(self, folds: int | None = None) -> None:
        self.folds = folds

    def value_and_gradient(self, lower: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        inverse = inverse_from(lower).mT
        blocks = _Folds(inverse, self.folds)
        c = inverse @ y
        errors = blocks.solve(c)
        u = blocks.solve(errors) * (2 / errors.numel())
        return errors.square().mean(), blocks.sandwich(u, errors).sub_((inverse @ u) @ c.mT)


class LikelihoodLoss(ClosedFormLoss):
    """yᵀK⁻¹y / B · det(K)^(1/B), in the units of a squared error.

    Its logarithm is the negative log marginal likelihood at the likeliest signal variance, up to constants.
    """

    def value_and_gradient(self, lower: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        inverse = inverse_from(lower).mT
        c, (size, targets) = inverse @ y, y.shape[-2:]
        volume = lower.diagonal(dim1=-2, dim2=-1).log().mean(-1).mul(2).exp()[..., None, None]
        values = volume * (c * y).mean((-2, -1), keepdim=True)
        return values.mean(), (values * inverse - volume / targets * (c @ c.mT)) / (size * values.numel())


class KernelFlowLoss(ClosedFormLoss):
    """ρ = 1 − y_hᵀK_h⁻¹y_h / yᵀK⁻¹y, where h is the first half of the batch (Owhadi and Yoo, 2019).

    It is the squared distance between the interpolants of all rows and of half, relative to the first.
    """

    def value_and_gradient(self, lower: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        scores = torch.linalg.solve_triangular(lower, y, upper=False)
        # The first half of the factor is that of the first half of the rows.
        first = scores * (torch.arange(y.shape[-2], device=y.device) < y.shape[-2] // 2)[:, None]
        c, c_first = (torch.linalg.solve_triangular(lower.mT, one, upper=True) for one in (scores, first))
        total = scores.square().sum((-2, -1), keepdim=True) + NEGLIGIBLE
        rho = (scores - first).square().sum((-2, -1), keepdim=True) / total
        return rho.mean(), (c_first @ c_first.mT - (1 - rho) * (c @ c.mT)) / (total * rho.numel())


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
