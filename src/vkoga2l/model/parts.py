"""What a model adds up: the kinds of part, each a function of scaled and warped inputs w (rows, d)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.hidden_units import HiddenUnits
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.pairwise import Translates, row_chunks

T = TypeVar("T")


@dataclass(frozen=True)
class KernelPart:
    """Σ_j φ(‖inverse_scales_j ⊙ (z − c_j)‖) (coefficients_j + derivative_coefficients_j · (z − c_j)).

    Here z = A w / √d. A kernel's derivative is a rougher kernel times z − c, which is how gradients enter.
    """

    matrix: Tensor  # A, (b, d)
    kernel: Kernel
    centers: Tensor  # (n, b)
    coefficients: Tensor  # (n, q)
    inverse_scales: Tensor | None = None  # (n, b): one over each center's length scales.
    derivative_coefficients: Tensor | None = None  # (n, b, q)

    @property
    def kernel_terms(self) -> int:
        """How many kernel evaluations one prediction takes."""
        return len(self.centers)

    @cached_property
    def projection(self) -> Tensor:
        """(d, b): z = w · projection."""
        return Embedding(self.matrix).projection

    @cached_property
    def translates(self) -> Translates:
        """The functions φ, on z."""
        return Translates(self.kernel, self.centers, self.inverse_scales)

    @cached_property
    def offsets(self) -> Tensor:
        """(n, q): the factor of each φ at z = 0."""
        if self.derivative_coefficients is None:
            return self.coefficients
        return self.coefficients - (self.derivative_coefficients * self.centers[:, :, None]).sum(1)

    def values(self, w: Tensor) -> Tensor:
        """(rows, q): the expansion at w."""
        z, linear = torch.mm(w, self.projection), self.derivative_coefficients
        if linear is None:
            return self.translates.combine(z, self.coefficients)
        sums = self.translates.combine(z, torch.cat([self.offsets[:, None], linear], 1).flatten(1))
        sums = sums.unflatten(1, (z.shape[1] + 1, -1))
        return sums[:, 0] + (sums[:, 1:] * z[:, :, None]).sum(1)

    def gradients(self, w: Tensor) -> Tensor:
        """(rows, q, d): the derivatives of `values` by w."""
        z, linear = w @ self.projection, self.derivative_coefficients
        by_z = z.new_empty(len(z), self.coefficients.shape[1], z.shape[1])
        for chunk in row_chunks(z, len(self.centers)):
            matrix, slope = self.translates.matrix_with_slope(z[chunk])
            for output, factors in enumerate(self.offsets.T):
                if linear is not None:
                    factors = factors + z[chunk] @ linear[:, :, output].T
                by_z[chunk, output] = self.translates.pull_back(slope * factors, z[chunk])
                if linear is not None:
                    by_z[chunk, output] += matrix @ linear[:, :, output]
        return by_z @ self.projection.T

    def weighted(self, outputs: Tensor, factors: Tensor) -> "KernelPart":
        """A copy with only the numbered `outputs`, each times its factor."""
        linear = self.derivative_coefficients
        return replace(
            self,
            coefficients=self.coefficients[:, outputs] * factors,
            derivative_coefficients=None if linear is None else linear[:, :, outputs] * factors,
        )


@dataclass(frozen=True)
class Trend:
    """intercepts + w · slopes"""

    intercepts: Tensor  # (q,)
    slopes: Tensor  # (d, q)

    kernel_terms = 0

    def values(self, w: Tensor) -> Tensor:
        """(rows, q): the trend at w."""
        return torch.addmm(self.intercepts, w, self.slopes)

    def gradients(self, w: Tensor) -> Tensor:
        """(rows, q, d): the derivatives of `values` by w."""
        return self.slopes.T.expand(len(w), -1, -1)

    def weighted(self, outputs: Tensor, factors: Tensor) -> "Trend":
        """A copy with only the numbered `outputs`, each times its factor."""
        return Trend(self.intercepts[outputs] * factors, self.slopes[:, outputs] * factors)


@dataclass(frozen=True)
class Quadratic:
    """wᵀ curvatures w"""

    curvatures: Tensor  # (d, d, q), symmetric in its first two axes.

    kernel_terms = 0

    def values(self, w: Tensor) -> Tensor:
        """(rows, q): the form at w."""
        return (torch.tensordot(w, self.curvatures, 1) * w[:, :, None]).sum(1)

    def gradients(self, w: Tensor) -> Tensor:
        """(rows, q, d): the derivatives of `values` by w."""
        return 2 * torch.tensordot(w, self.curvatures, 1).mT

    def weighted(self, outputs: Tensor, factors: Tensor) -> "Quadratic":
        """A copy with only the numbered `outputs`, each times its factor."""
        return Quadratic(self.curvatures[:, :, outputs] * factors)


@dataclass(frozen=True)
class NonlinearPart:
    """exp(h · log_amplitudes) · expansion([w, h]) + h · slopes, where h are the hidden units at w."""

    units: HiddenUnits
    expansion: KernelPart  # Its A has d + m columns.
    log_amplitudes: Tensor  # (m,)
    slopes: Tensor  # (m, q)

    @property
    def kernel_terms(self) -> int:
        """How many kernel evaluations one prediction takes."""
        return self.expansion.kernel_terms

    @property
    def without_units(self) -> KernelPart:
        """The expansion with only those columns of A that act on the inputs themselves."""
        inputs, matrix = len(self.units.weights), self.expansion.matrix
        return replace(self.expansion, matrix=matrix[:, :inputs] * (inputs / matrix.shape[1]) ** 0.5)

    def values(self, w: Tensor) -> Tensor:
        """(rows, q): the part at w."""
        h = self.units(w)
        amplitudes = (h @ self.log_amplitudes).exp()[:, None]
        return torch.addmm(amplitudes * self.expansion.values(torch.cat([w, h], 1)), h, self.slopes)

    def gradients(self, w: Tensor) -> Tensor:
        """(rows, q, d): the derivatives of `values` by w."""
        features = torch.cat([w, h := self.units(w)], 1)
        amplitudes = (h @ self.log_amplitudes).exp()[:, None, None]
        by_w, by_h = (amplitudes * self.expansion.gradients(features)).split([w.shape[1], h.shape[1]], 2)
        by_amplitude = amplitudes * self.expansion.values(features)[:, :, None] * self.log_amplitudes
        return by_w + self.units.pull_back(by_h + by_amplitude + self.slopes.T, h)

    def weighted(self, outputs: Tensor, factors: Tensor) -> "NonlinearPart":
        """A copy with only the numbered `outputs`, each times its factor."""
        expansion = self.expansion.weighted(outputs, factors)
        return replace(self, expansion=expansion, slopes=self.slopes[:, outputs] * factors)


Part = KernelPart | Trend | Quadratic | NonlinearPart


def for_kind(part: Part, table: Mapping[type, T], user: str) -> T:
    """The entry of `table` for the exact class of `part`. Without one, the error names the table's `user`."""
    if type(part) not in table:
        raise NotImplementedError(f"{user} has no code for {type(part).__name__}")
    return table[type(part)]
