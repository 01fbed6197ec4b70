"""What a model adds up: kernel expansions and trends, on scaled and warped inputs w."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.pairwise import Translates, row_chunks


@dataclass(frozen=True)
class KernelPart:
    """Σ_j φ(‖widths_j ⊙ (z − c_j)‖) (coefficients_j + tilts_j · (z − c_j)), where z = A w / √d.

    The derivative of a kernel is a rougher kernel times z − c, so tilts are how gradients enter a model.
    """

    matrix: Tensor  # A, (b, d)
    kernel: Kernel
    centers: Tensor  # (n, b)
    coefficients: Tensor  # (n, q)
    widths: Tensor | None = None  # (n, b)
    tilts: Tensor | None = None  # (n, b, q)

    @cached_property
    def projection(self) -> Tensor:
        return Embedding(self.matrix).projection

    @cached_property
    def translates(self) -> Translates:
        return Translates(self.kernel, self.centers, self.widths)

    @cached_property
    def offsets(self) -> Tensor:
        """(n, q): the factor of each φ at z = 0."""
        if self.tilts is None:
            return self.coefficients
        return self.coefficients - (self.tilts * self.centers[:, :, None]).sum(1)

    def values(self, w: Tensor) -> Tensor:
        """(rows, q)"""
        z = torch.mm(w, self.projection)
        if self.tilts is None:
            return self.translates.combine(z, self.coefficients)
        sums = self.translates.combine(z, torch.cat([self.offsets[:, None], self.tilts], 1).flatten(1))
        sums = sums.unflatten(1, (z.shape[1] + 1, -1))
        return sums[:, 0] + (sums[:, 1:] * z[:, :, None]).sum(1)

    def gradients(self, w: Tensor) -> Tensor:
        """(rows, q, d)"""
        z = w @ self.projection
        by_z = z.new_empty(len(z), self.coefficients.shape[1], z.shape[1])
        for chunk in row_chunks(z, len(self.centers)):
            matrix, slope = self.translates.matrix_with_slope(z[chunk])
            for output, factors in enumerate(self.offsets.T):
                if self.tilts is not None:
                    factors = factors + z[chunk] @ self.tilts[:, :, output].T
                by_z[chunk, output] = self.translates.pull_back(slope * factors, z[chunk])
                if self.tilts is not None:
                    by_z[chunk, output] += matrix @ self.tilts[:, :, output]
        return by_z @ self.projection.T

    def weighted(self, outputs: Tensor, factors: Tensor) -> "KernelPart":
        """Only some outputs, each times its factor."""
        tilts = None if self.tilts is None else self.tilts[:, :, outputs] * factors
        return replace(self, coefficients=self.coefficients[:, outputs] * factors, tilts=tilts)


@dataclass(frozen=True)
class Trend:
    """intercepts + w · slopes"""

    intercepts: Tensor  # (q,)
    slopes: Tensor  # (d, q)

    def values(self, w: Tensor) -> Tensor:
        return torch.addmm(self.intercepts, w, self.slopes)

    def gradients(self, w: Tensor) -> Tensor:
        return self.slopes.T.expand(len(w), -1, -1)

    def weighted(self, outputs: Tensor, factors: Tensor) -> "Trend":
        return Trend(self.intercepts[outputs] * factors, self.slopes[:, outputs] * factors)


Part = KernelPart | Trend
