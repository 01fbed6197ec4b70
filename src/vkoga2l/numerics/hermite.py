"""The covariance of a function's values and derivatives, as a matrix or as a product with one.

The kernel is φ(‖(w − w') P‖) + Σ v_i w_i w'_i + c, where φ may have several scales.
Observations are (rows, 1 + d): a value, then its gradient.
With s = φ'(r)/r, ψ = s'(r)/r and t = (w − w') P Pᵀ, the radial part gives

    value, value: φ      ∂_j, value: s t_j      ∂_j, ∂'_k: −ψ t_j t_k − s (P Pᵀ)_jk
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.numerics.kernels import Kernel


def is_smooth_enough(kernel: Kernel) -> bool:
    """Whether `kernel` has the derivatives that gradient observations need."""
    return kernel.family == "gaussian" or (kernel.family == "matern" and kernel.order >= 2)


def lowered(kernel: Kernel) -> tuple[Kernel, float]:
    """The kernel and the factor κ for which s = −κ · that kernel."""
    if kernel.family == "gaussian":
        return kernel, 2.0
    return Kernel("matern", kernel.order - 1), 1 / (2 * kernel.order - 1)


class Radial(NamedTuple):
    """amplitude · kernel(gain · r)"""

    kernel: Kernel
    amplitude: Tensor | float = 1.0
    gain: Tensor | float = 1.0

    def derivatives(self, squared: Tensor) -> Tensor:
        """φ, s and ψ."""
        once, first = lowered(self.kernel)
        twice, second = lowered(once)
        stretch = self.gain**2
        scaled = squared * stretch
        return self.amplitude * torch.stack(
            [
                self.kernel(scaled),
                -first * stretch * once(scaled),
                first * second * stretch**2 * twice(scaled),
            ]
        )


@dataclass(frozen=True)
class Hermite:
    scales: tuple[Radial, ...]
    w: Tensor  # (rows, d)
    projection: Tensor  # P, (d, b)
    trend: Tensor  # v, (d,)
    noise: Tensor  # (rows, 1 + d)

    @cached_property
    def constant(self) -> Tensor:
        """c, the variance of the mean level."""
        return 1 + self.trend.sum()

    @cached_property
    def metric(self) -> Tensor:
        """P Pᵀ, (d, d)."""
        return self.projection @ self.projection.T

    @cached_property
    def _pulled(self) -> Tensor:
        return self.w @ self.metric

    @cached_property
    def radial(self) -> tuple[Tensor, ...]:
        """φ, s and ψ between all rows, each (rows, rows)."""
        z = self.w @ self.projection
        norms = z.square().sum(1)
        squared = (norms[:, None] + norms - 2 * z @ z.T).clamp(min=0)
        return torch.stack([scale.derivatives(squared) for scale in self.scales]).sum(0).unbind()

    @cached_property
    def _values(self) -> Tensor:
        return self.radial[0] + (self.w * self.trend) @ self.w.T + self.constant

    def of_rows(self, rows: Tensor) -> "Hermite":
        """The same covariance for some of the rows."""
        return replace(self, w=self.w[rows], noise=self.noise[rows])

    def matrix(self, known: Tensor) -> Tensor:
        """The covariance of the observations marked in `known` (rows, 1 + d): values, then derivatives."""
        valued = known[:, 0].nonzero()[:, 0]
        row, column = known[:, 1:].nonzero().T
        (_, slope, bend), pulled = self.radial, self._pulled
        gaps = pulled[row, column][:, None] - pulled.T[column]  # t_j, for each derivative and each row
        mixed = (slope[row] * gaps + (self.w * self.trend).T[column])[:, valued]
        metric, trend = (square[column][:, column] for square in (self.metric, self.trend.diag()))
        derivatives = (bend[row] * gaps)[:, row] * gaps[:, row].T - slope[row][:, row] * metric + trend
        top = torch.cat([self._values[valued][:, valued], mixed.T], 1)
        return torch.cat([top, torch.cat([mixed, derivatives], 1)]) + listed(self.noise, known).diag()

    def times(self, c: Tensor) -> Tensor:
        """The product with (rows, 1 + d), in O(rows² d) and without the matrix."""
        (_, slope, bend), pulled, a, b = self.radial, self._pulled, c[:, :1], c[:, 1:]
        inner, width = (pulled * b).sum(1, keepdim=True), b.shape[1]
        sloped = slope @ torch.cat([b, a * pulled, inner, a], 1)
        of_b, of_pulled, of_inner, of_a = sloped.split([width, width, 1, 1], 1)
        # Only ψ (t · b) needs an entry for each pair of rows.
        lifted = torch.cat([pulled, torch.ones_like(a)], 1)
        bent_pulled, bent_sum = ((lifted @ torch.cat([b, -inner], 1).T).mul_(bend) @ lifted).split(
            [width, 1], 1
        )
        drift = b.sum(0, keepdim=True) * self.trend
        values = self._values @ a - (pulled * of_b).sum(1, keepdim=True) + of_inner + self.w @ drift.T
        gradients = (of_a - bent_sum) * pulled - of_pulled + bent_pulled - of_b @ self.metric
        return torch.cat([values, gradients + drift + a.T @ self.w * self.trend], 1) + self.noise * c


def listed(table: Tensor, known: Tensor) -> Tensor:
    """The marked entries, in the order of `Hermite.matrix`."""
    return torch.cat([table[:, 0][known[:, 0]], table[:, 1:][known[:, 1:]]])


def tabled(entries: Tensor, known: Tensor) -> Tensor:
    """The inverse of `listed`, with zeros elsewhere."""
    table, values = entries.new_zeros(known.shape), int(known[:, 0].sum())
    table[:, 0][known[:, 0]], table[:, 1:][known[:, 1:]] = entries[:values], entries[values:]
    return table
