"""Regularized least squares on given centers: minimize ‖K α − y‖² + μ αᵀ K_nn α.

With K_nn = L Lᵀ, the features Φ = K L⁻ᵀ are the Newton basis and the problem is a ridge regression
for w = Lᵀ α. Whitening before the products is what keeps smooth kernels from losing every digit.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.numerics.covariance import Covariance, translates_of
from vkoga2l.numerics.greedy import Progress
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.linalg import (
    add_gram_,
    cholesky,
    eigh,
    invert_lower,
    mirror,
    squared_norms,
    times_upper,
)
from vkoga2l.numerics.pairwise import Translates, row_chunks
from vkoga2l.numerics.rows import Rows

# Added to K_nn, so that centers may come as close as they like.
JITTER = 1e-12
# Below this the normal equations of a few thousand rows are mostly rounding error.
LEAST_REGULARIZATION = 1e-10
# Products with the n × n factors need tall chunks to run at full speed.
CHUNK_ROWS = 1024


class NewtonBasis:
    """Φ(z) = K(z, centers) L⁻ᵀ, where L Lᵀ = K_nn + diag(shift). `shift` is one number, or (n,)."""

    def __init__(self, kernel: Covariance, centers: Tensor, shift: float | Tensor = JITTER) -> None:
        self.translates = translates_of(kernel, centers)
        lower, self.retried_with = cholesky(self.translates.matrix(centers), shift)
        self.shift = shift + self.retried_with
        self.whitener = invert_lower(lower).T.contiguous()

    def __len__(self) -> int:
        return len(self.whitener)

    def squared_power(self, z: Tensor, features: Tensor) -> Tensor:
        """(rows,): the squared power function at z, given Φ(z)."""
        return (self.translates.diagonal(z) - features.square().sum(1)).clamp(min=0)

    def chunks(self, z: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Slices of the rows of z, each with its Φ, (rows, n)."""
        for chunk in row_chunks(z, len(self), CHUNK_ROWS):
            yield chunk, times_upper(self.translates.matrix(z[chunk]), self.whitener)

    def variance(self, z: Tensor, coefficient_root: Tensor | None = None) -> Tensor:
        """(rows,): the squared power function, plus ‖Φ M‖² for an upper triangular `coefficient_root` M."""
        variance = z.new_empty(len(z))
        for chunk, features in self.chunks(z):
            variance[chunk] = self.squared_power(z[chunk], features)
            if coefficient_root is not None:
                variance[chunk] += times_upper(features, coefficient_root).square().sum(1)
        return variance

    def variance_factor(self, coefficient_root: Tensor | None) -> Tensor | None:
        """A lower triangular F with which `variance` is k(z, z) − ‖F k(centers, z)‖², in one product.

        Fᵀ F = L⁻ᵀ (I − M Mᵀ) L⁻¹. There is none unless I − M Mᵀ is positive definite.
        """
        if coefficient_root is None:
            return self.whitener.T.contiguous()
        explained = -coefficient_root @ coefficient_root.T
        explained.diagonal().add_(1)
        # Reversing the rows and columns turns a lower Cholesky factor into an upper one.
        lower, failed = torch.linalg.cholesky_ex(explained.flip(0, 1))
        return None if failed else (self.whitener @ lower.flip(0, 1)).T.contiguous()

    def variance_from(self, z: Tensor, factor: Tensor) -> Tensor:
        """(rows,): `variance`, from its `variance_factor`. Autograd cannot differentiate it."""
        variance = self.translates.diagonal(z)
        for chunk in row_chunks(z, len(self), CHUNK_ROWS):
            variance[chunk] -= squared_norms(factor, self.translates.matrix(z[chunk]))
        return variance.clamp_(min=0)


class LocalScaleBasis(NewtonBasis):
    """Φ = K, with length scales for each center. K_nn is not symmetric, so the penalty is a plain μ ‖α‖²."""

    def __init__(self, kernel: Kernel, centers: Tensor, inverse_scales: Tensor) -> None:
        self.translates = Translates(kernel, centers, inverse_scales)
        self.shift = self.retried_with = 0.0
        self.whitener = torch.eye(len(centers), dtype=centers.dtype, device=centers.device)

    def squared_power(self, z: Tensor, features: Tensor) -> Tensor:
        """Zeros, as these functions have no power function. The common metric has to give one."""
        return z.new_zeros(len(z))

    def chunks(self, z: Tensor) -> Iterator[tuple[slice, Tensor]]:
        for chunk in row_chunks(z, len(self), CHUNK_ROWS):
            yield chunk, self.translates.matrix(z[chunk])


@dataclass(frozen=True)
class Ridge:
    """A solution, with R Rᵀ = ΦᵀΦ + μI. Leading blocks of `root` and `scores` solve for fewer centers."""

    regularization: float
    root: Tensor  # R⁻ᵀ, upper triangular
    scores: Tensor  # R⁻¹ Φᵀ y
    retried_with: float

    @property
    def weights(self) -> Tensor:
        """w (n, q), the coefficients in the Newton basis."""
        return self.root @ self.scores


@dataclass(frozen=True)
class NormalEquations:
    gram: Tensor  # ΦᵀΦ
    moment: Tensor  # Φᵀy

    @classmethod
    def over(
        cls, basis: NewtonBasis, tables: Iterable[Rows], progress: Progress = lambda rows: None
    ) -> "NormalEquations":
        """The weighted ΦᵀΦ (n, n) and Φᵀy (n, q) of embedded rows, over all ranks, in O(n²) memory."""
        tables = list(tables)
        gram = torch.zeros_like(basis.whitener)
        moment = gram.new_zeros(len(basis), tables[0].y.shape[1])
        done = 0
        for rows in tables:
            for chunk, features in basis.chunks(rows.x):
                features = rows.weighted(features, chunk)
                add_gram_(gram, features)
                moment.addmm_(features.T, rows.weighted(rows.y[chunk], chunk))
                progress(done := done + len(features) * rows.world.size)
        world = tables[0].world
        return cls(mirror(world.sum_(gram)), world.sum_(moment))

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(self.gram + other.gram, self.moment + other.moment)

    def solve(self, regularization: float) -> Ridge:
        """The ridge regression with this μ."""
        lower, retried_with = cholesky(self.gram, regularization)
        scores = torch.linalg.solve_triangular(lower, self.moment, upper=False)
        return Ridge(regularization + retried_with, invert_lower(lower).T.contiguous(), scores, retried_with)

    def best_regularization(
        self, basis: NewtonBasis, rows: Rows, choices: list[float], fitted: bool = True
    ) -> tuple[float, float]:
        """The μ with the least error on `rows`, and that MSE. `fitted` rows are left out in turn."""
        eigenvalues, vectors = eigh(self.gram)
        damping = 1 / (eigenvalues.clamp(min=0)[:, None] + self.gram.new_tensor(choices))
        weights = damping[:, :, None] * (vectors.T @ self.moment)[:, None]
        total = self.gram.new_zeros(len(choices))
        for chunk, features in basis.chunks(rows.x):
            rotated = rows.weighted(features, chunk) @ vectors
            errors = rows.weighted(rows.y[chunk], chunk)[:, None] - torch.tensordot(rotated, weights, 1)
            if fitted:
                errors /= kept_share(rotated.square() @ damping)[..., None]
            total += errors.square().mean(2).sum(0)
        best = int(rows.world.sum_(total).argmin())
        return choices[best], float(total[best]) / rows.total


def kept_share(leverage: Tensor) -> Tensor:
    """1 − h. A residual divided by it is the error made with that row left out."""
    return (1 - leverage).clamp(min=1e-9)
