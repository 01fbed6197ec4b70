"""The fitted function on encoded inputs: scaling, first layer, kernel expansion, target units."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.expansion import model_variance
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.least_squares import NewtonBasis
from vkoga2l.numerics.pairwise import Translates, pull_back, row_chunks
from vkoga2l.numerics.scaling import Scaling


@dataclass(frozen=True)
class ErrorModel:
    """variance = signal · (power² + ‖Φ posterior‖²) + noise, for the standardized target."""

    shift: float  # On the diagonal of K_nn in the Newton basis Φ.
    posterior: Tensor | None  # (n, n) upper triangular; an interpolant has none.
    signal: Tensor  # (q,)
    noise: Tensor  # (q,)


@dataclass(frozen=True)
class Network:
    """y = target_shift + target_scale · Σ_j coefficients_j φ(‖embedding(scaling(x)) − centers_j‖)."""

    scaling: Scaling
    embedding: Embedding
    kernel: Kernel
    centers: Tensor  # (n, b), already embedded
    coefficients: Tensor  # (n, q)
    target_shift: Tensor  # (q,)
    target_scale: Tensor  # (q,)
    errors: ErrorModel

    @cached_property
    def translates(self) -> Translates:
        return Translates(self.kernel, self.centers)

    @cached_property
    def _basis(self) -> NewtonBasis:
        return NewtonBasis(self.kernel, self.centers, self.errors.shift)

    def embed(self, x: Tensor) -> Tensor:
        return self.embedding(self.scaling(x))

    def mean(self, x: Tensor) -> Tensor:
        """(rows, q)"""
        standardized = self.translates.combine(self.embed(x), self.coefficients)
        return torch.addcmul(self.target_shift, standardized, self.target_scale)

    def std(self, x: Tensor) -> Tensor:
        """(rows, q)"""
        variance = model_variance(self._basis, self.errors.posterior, self.embed(x))
        return (variance[:, None] * self.errors.signal + self.errors.noise).sqrt() * self.target_scale

    def power(self, x: Tensor) -> Tensor:
        """(rows,)"""
        return model_variance(self._basis, None, self.embed(x)).sqrt()

    def jacobian(self, x: Tensor) -> Tensor:
        """(rows, q, d), by the chain rule."""
        u = self.scaling(x)
        z = self.embedding(u)
        by_z = z.new_empty(len(z), *self.target_scale.shape, z.shape[1])
        for chunk in row_chunks(z, len(self.centers)):
            slope = self.translates.matrix_with_slope(z[chunk])[1]
            for output, coefficients in enumerate((self.coefficients * self.target_scale).T):
                by_z[chunk, output] = pull_back(slope * coefficients, z[chunk], self.centers)
        stretch = self.scaling.derivative(x)
        if self.embedding.warp:
            stretch = stretch * self.embedding.warp.derivative(u)
        return by_z @ self.embedding.projection.T * stretch[:, None]
