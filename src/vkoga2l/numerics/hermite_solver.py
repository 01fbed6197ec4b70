"""Solving with the covariance of values and derivatives by conjugate gradients, without forming it."""

import torch
from torch import Tensor

from vkoga2l.numerics.hermite import Hermite, listed, tabled
from vkoga2l.numerics.linalg import cholesky, eigh

# The preconditioner's dense block has at most this many rows.
_MOST_EXACT = 1500
_MOST_ITERATIONS = 160
_TOLERANCE = 1e-4


def solve(system: Hermite, observed: Tensor, known: Tensor) -> Tensor:
    """The coefficients (rows, 1 + d), which are zero where nothing is `known`."""
    rough, residual = _Preconditioner(system, known), observed * known
    solution, direction = torch.zeros_like(residual), rough(residual)
    size = first = _dot(residual, direction)
    for iteration in range(_MOST_ITERATIONS):
        product = system.times(direction) * known
        step = size / _dot(direction, product)
        solution, residual = solution + step * direction, residual - step * product
        guess = rough(residual)
        size, before = _dot(residual, guess), size
        if iteration % 16 == 15 and size < _TOLERANCE**2 * first:
            break
        direction = guess + size / before * direction
    return solution


class _Preconditioner:
    """Exact for the values together with the derivatives along the metric's leading directions.

    Along the others ψ matters little, and without it their block is a Kronecker product plus the trend.
    """

    def __init__(self, system: Hermite, known: Tensor) -> None:
        self.known, self.rows, columns = known, known[:, 1:].any(1), known[:, 1:].any(0)
        # Inputs without derivatives get a negative eigenvalue, which keeps them apart and puts them last.
        metric = system.metric * (columns[:, None] & columns) - (~columns).to(system.w.dtype).diag()
        by_inputs, self.basis = (factor.flip(-1) for factor in eigh(metric))
        trend, noise = (variances @ self.basis.square() for variances in (system.trend, system.noise[:, 1:]))
        self.exact = min(int(columns.sum()), max(0, _MOST_EXACT - len(known)) // max(1, int(self.rows.sum())))
        self.dense = torch.zeros_like(known)
        self.dense[:, 0], self.dense[:, 1 : 1 + self.exact] = known[:, 0], self.rows[:, None]
        noises, projection = torch.cat([system.noise[:, :1], noise], 1), self.basis.T @ system.projection
        turned = Hermite(system.scales, system.w @ self.basis, projection, trend, noises)
        self.lower = cholesky(turned.matrix(self.dense)).lower

        by_rows, self.vectors = eigh(-system.radial[1][self.rows][:, self.rows])
        spectrum = by_rows.clamp(min=0)[:, None] * by_inputs.clamp(min=0)
        self.spectrum = spectrum + self.vectors.sum(0).square()[:, None] * trend + noise.mean(0)

    def __call__(self, residual: Tensor) -> Tensor:
        turned = torch.cat([residual[:, :1], residual[:, 1:] @ self.basis], 1)
        halfway = torch.linalg.solve_triangular(self.lower, listed(turned, self.dense)[:, None], upper=False)
        result = tabled(torch.linalg.solve_triangular(self.lower.T, halfway, upper=True)[:, 0], self.dense)
        rest = self.vectors.T @ turned[self.rows, 1 + self.exact :] / self.spectrum[:, self.exact :]
        result[self.rows, 1 + self.exact :] = self.vectors @ rest
        return torch.cat([result[:, :1], result[:, 1:] @ self.basis.T], 1) * self.known


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum().clamp(min=1e-300)
