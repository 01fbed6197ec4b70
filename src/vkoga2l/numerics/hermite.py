"""The covariance of a function's values and derivatives, as a matrix or as a product with one.

The kernel is φ(‖(w − w') P‖) + Σ v_i w_i w'_i + c. Observations are (rows, 1 + d): a value, then its
gradient. With s = φ'(r)/r, ψ = s'(r)/r and t = (w − w') P Pᵀ, the radial part gives

    value, value: φ      ∂_j, value: s t_j      ∂_j, ∂'_k: −ψ t_j t_k − s (P Pᵀ)_jk
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.linalg import cholesky

_MOST_ITERATIONS = 300
_TOLERANCE = 1e-4


def is_smooth_enough(kernel: Kernel) -> bool:
    return kernel.family == "gaussian" or (kernel.family == "matern" and kernel.order >= 2)


def lowered(kernel: Kernel) -> tuple[Kernel, float]:
    """The kernel and the factor κ for which s = −κ · that kernel."""
    if kernel.family == "gaussian":
        return kernel, 2.0
    return Kernel("matern", kernel.order - 1), 1 / (2 * kernel.order - 1)


@dataclass(frozen=True)
class Hermite:
    kernel: Kernel
    w: Tensor  # (rows, d)
    projection: Tensor  # P, (d, b)
    trend: Tensor  # v, (d,)
    noise: Tensor  # (rows, 1 + d)

    @cached_property
    def constant(self) -> Tensor:
        return 1 + self.trend.sum()

    @cached_property
    def _metric(self) -> Tensor:
        return self.projection @ self.projection.T

    @cached_property
    def _radial(self) -> tuple[Tensor, Tensor, Tensor]:
        z = self.w @ self.projection
        norms = z.square().sum(1)
        squared = (norms[:, None] + norms - 2 * z @ z.T).clamp(min=0)
        once, first = lowered(self.kernel)
        twice, second = lowered(once)
        return self.kernel(squared), -first * once(squared), first * second * twice(squared)

    @cached_property
    def _values(self) -> Tensor:
        return self._radial[0] + (self.w * self.trend) @ self.w.T + self.constant

    def matrix(self, known: Tensor) -> Tensor:
        """For the marked observations: first the values, then the derivatives, each by rows."""
        valued = known[:, 0].nonzero()[:, 0]
        row, column = known[:, 1:].nonzero().T
        _, slope, bend = self._radial
        pulled = self.w @ self._metric
        gaps = pulled[row, column][:, None] - pulled.T[column]  # t_j, for each derivative and each row
        mixed = (slope[row] * gaps + (self.w * self.trend).T[column])[:, valued]
        own = (bend[row] * gaps)[:, row] * gaps[:, row].T - slope[row][:, row] * self._metric[column][
            :, column
        ]
        own = own + self.trend.diag()[column][:, column]
        top = torch.cat([self._values[valued][:, valued], mixed.T], 1)
        return torch.cat([top, torch.cat([mixed, own], 1)]) + listed(self.noise, known).diag()

    def times(self, c: Tensor) -> Tensor:
        """The product with (…, rows, 1 + d), in O(rows² d) and without the matrix."""
        (_, slope, bend), pulled = self._radial, self.w @ self._metric
        a, b = c[..., :1], c[..., 1:]
        along = pulled @ b.mT - (pulled * b).sum(-1)[..., None, :]  # t · b, for each pair of rows
        drift = b.sum(-2, keepdim=True) * self.trend
        values = self._values @ a - (slope * along).sum(-1, keepdim=True) + self.w @ drift.mT
        pulls = slope * a.mT - bend * along
        gradients = pulls.sum(-1, keepdim=True) * pulled - pulls @ pulled - slope @ b @ self._metric
        return torch.cat([values, gradients + drift + a.mT @ (self.w * self.trend)], -1) + self.noise * c

    def solve(self, observed: Tensor, known: Tensor) -> Tensor:
        """By conjugate gradients, once for each mask in `known` (masks, rows, 1 + d)."""
        residual = observed * known
        solution, direction = torch.zeros_like(residual), self._roughly_solve(residual) * known
        size = first = _dot(residual, direction)
        for iteration in range(_MOST_ITERATIONS):
            product = self.times(direction) * known
            step = size / _dot(direction, product)
            solution, residual = solution + step * direction, residual - step * product
            guess = self._roughly_solve(residual) * known
            size, before = _dot(residual, guess), size
            if iteration % 16 == 15 and (size < _TOLERANCE**2 * first).all():
                break
            direction = guess + size / before * direction
        return solution

    @cached_property
    def _rough(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Without the ψ term, the derivatives' block is a Kronecker product plus the trend."""
        by_rows, rows = torch.linalg.eigh(-self._radial[1])
        by_inputs, inputs = torch.linalg.eigh(self._metric)
        trend, noise = (own @ inputs.square() for own in (self.trend, self.noise[:, 1:].mean(0)))
        spectrum = (
            by_rows.clamp(min=0)[:, None] * by_inputs.clamp(min=0) + rows.sum(0).square()[:, None] * trend
        )
        values = cholesky(self._values, self.noise[:, 0] + 1e-4).lower
        return values, rows, inputs, spectrum + noise + 1e-6 * spectrum.mean()

    def _roughly_solve(self, residual: Tensor) -> Tensor:
        values, rows, inputs, spectrum = self._rough
        gradients = rows @ (rows.T @ residual[..., 1:] @ inputs / spectrum) @ inputs.T
        return torch.cat([torch.cholesky_solve(residual[..., 0].T, values).T[..., None], gradients], -1)


def listed(table: Tensor, known: Tensor) -> Tensor:
    """The marked entries, in the order of `Hermite.matrix`."""
    return torch.cat([table[:, 0][known[:, 0]], table[:, 1:][known[:, 1:]]])


def tabled(entries: Tensor, known: Tensor) -> Tensor:
    """The inverse of `listed`, with zeros elsewhere."""
    table, values = entries.new_zeros(known.shape), int(known[:, 0].sum())
    table[:, 0][known[:, 0]], table[:, 1:][known[:, 1:]] = entries[:values], entries[values:]
    return table


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((-2, -1), keepdim=True).clamp(min=1e-300)
