"""The Gaussian process given values and gradients: a kernel and its derivatives at each center."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from vkoga2l.fitting.folds import BY_GROUP, Folds
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.exact import ExactPosterior
from vkoga2l.fitting.posteriors.posterior import Posterior, Residuals
from vkoga2l.model.parts import KernelPart, Part, Trend
from vkoga2l.numerics.hermite import Hermite, Radial, listed, lowered, tabled
from vkoga2l.numerics.hermite_solver import solve
from vkoga2l.numerics.linalg import cholesky, inverse_from
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.warp import Warp

# Up to this many numbers the system is factorized, in about a gigabyte. Beyond, it is never formed.
MOST_DENSE = 4600
_MOST_ITERATED_FOLDS = 5


@dataclass(frozen=True)
class Observations:
    """One target's rows, and its scaled gradients (rows, d) with NaN where there is none."""

    rows: Rows
    gradients: Tensor

    def first(self, count: int) -> "Observations":
        """Those of the first `count` rows."""
        numbers = torch.arange(min(count, self.rows.total), device=self.rows.x.device)
        return Observations(self.rows.take(numbers), self.gradients[:count])

    @property
    def known(self) -> Tensor:
        """(rows, 1 + d): which entries of `table` were observed."""
        return ~self.table(None).isnan()

    def table(self, warp: Warp | None) -> Tensor:
        """(rows, 1 + d): each value, and its derivatives by the warped inputs."""
        return torch.cat([self.rows.y, self.gradients / (warp.derivative(self.rows.x) if warp else 1)], 1)


@dataclass(frozen=True)
class GradientHyperparameters(Hyperparameters):
    trend: Tensor  # (d,): the prior variance of each slope.
    noises: Tensor  # (1 + d,): λ, and the noise variance of each derivative.
    broad: Radial  # A far longer scale than the kernel's. It carries curvature on beyond the rows.

    def covariance(self, rows: Rows) -> Hermite:
        """Of the values and derivatives at scaled `rows`, noise included."""
        noise = self.noises.expand(rows.total, -1) / (1 if rows.weights is None else rows.weights)
        scales, w = (Radial(self.radial), self.broad), self.embedding.warped(rows.x)
        return Hermite(scales, w, self.embedding.projection, self.trend, noise)


class GradientEnhancedPosterior(Posterior):
    def __init__(self, hyperparameters: GradientHyperparameters, observations: Observations) -> None:
        self.hyperparameters, self.noise = hyperparameters, hyperparameters.regularization
        self._rows, self._known = observations.rows, observations.known
        self.centers = hyperparameters.embedding(self._rows.x)
        self._system = hyperparameters.covariance(self._rows)
        self._table = observations.table(hyperparameters.embedding.warp).nan_to_num(0.0)
        self._is_dense = bool(self._known.sum() <= MOST_DENSE)
        if self._is_dense:
            solution = torch.cholesky_solve(listed(self._table, self._known)[:, None], self._lower())
            self.coefficients = tabled(solution[:, 0], self._known)  # (n, 1 + d)
        else:
            self.coefficients = solve(self._system, self._table, self._known)

    @cached_property
    def variance_model(self) -> Posterior:
        """The values alone stand in, as the true variance would need (1 + d)² times the numbers."""
        return ExactPosterior(self.hyperparameters, self._rows)

    def parts(self) -> tuple[Part, ...]:
        return self._parts(self.coefficients)

    def cross_validate(self, rows: Rows, folds: Folds) -> Residuals:
        """A row is left out with its gradient. A system that is never formed merges the folds into five."""
        centers, stand_in = self._rows, self.variance_model
        labels, asked = folds.labels(centers), folds.labels(rows)
        if self._is_dense:
            inverse = inverse_from(self._lower())
        else:
            names = labels[labels >= 0].unique()
            labels, asked = (
                (torch.searchsorted(names, given) % _MOST_ITERATED_FOLDS).where(torch.isin(given, names), -1)
                for given in (labels, asked)
            )
            stand_in = ExactPosterior(self.hyperparameters, replace(centers, groups=labels[:, None]))
            # Rows of no center's fold leave nothing out, whatever their label.
            rows, folds = replace(rows, groups=asked.where(asked >= 0, -2)[:, None]), BY_GROUP

        errors, w = rows.y - self.mean(rows.x), self.hyperparameters.embedding.warped(rows.x)
        for label in asked[torch.isin(asked, labels[labels >= 0])].unique():
            kept, held = labels != label, asked == label
            refit = self._by_rippa(inverse, kept) if self._is_dense else self._by_iteration(kept)
            errors[held] = rows.y[held] - sum(part.values(w[held]) for part in self._parts(refit))
        return stand_in.cross_validate(rows, folds)._replace(errors=errors)

    def _lower(self) -> Tensor:
        """The Cholesky factor. It is not kept, as every candidate would hold on to a large matrix."""
        return cholesky(self._system.matrix(self._known)).lower

    def _by_rippa(self, inverse: Tensor, kept: Tensor) -> Tensor:
        """The coefficients of a fit to the `kept` rows alone."""
        c = listed(self.coefficients, self._known)[:, None]
        gone = listed(~kept[:, None].expand_as(self._known), self._known).nonzero()[:, 0]
        c = c - inverse[:, gone] @ torch.cholesky_solve(c[gone], cholesky(inverse[gone][:, gone]).lower)
        return tabled(c[:, 0], self._known)

    def _by_iteration(self, kept: Tensor) -> Tensor:
        coefficients = torch.zeros_like(self.coefficients)
        coefficients[kept] = solve(self._system.of_rows(kept), self._table[kept], self._known[kept])
        return coefficients

    def _parts(self, coefficients: Tensor) -> tuple[Part, ...]:
        values, slopes, system = coefficients[:, :1].contiguous(), coefficients[:, 1:], self._system
        parts: list[Part] = []
        for kernel, amplitude, gain in system.scales:
            matrix, projection = gain * self.hyperparameters.embedding.matrix, gain * system.projection
            centers, (rougher, factor) = system.w @ projection, lowered(kernel)
            derivatives = (amplitude * factor * slopes @ projection)[:, :, None]
            if rougher == kernel:
                parts.append(KernelPart(matrix, kernel, centers, amplitude * values, None, derivatives))
            else:
                parts.append(KernelPart(matrix, kernel, centers, amplitude * values))
                parts.append(KernelPart(matrix, rougher, centers, 0 * values, None, derivatives))
        by_inputs = system.w.T @ values + slopes.sum(0)[:, None]
        return *parts, Trend(system.constant * values.sum(0), system.trend[:, None] * by_inputs)
