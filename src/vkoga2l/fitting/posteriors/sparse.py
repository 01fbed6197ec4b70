"""The Gaussian process given all rows, through inducing points: the deterministic training conditional.

Its mean is regularized least squares on the centers. Its variance is their squared power function plus the
variance of the coefficients (Quiñonero-Candela and Rasmussen, 2005).
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.fitting.folds import Folds
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.posteriors.posterior import Posterior, Residuals, nested_errors
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.model.parts import KernelPart, NonlinearPart, Part
from vkoga2l.numerics.cross_validation import folds_by_size
from vkoga2l.numerics.greedy import Progress
from vkoga2l.numerics.least_squares import (
    CHUNK_ROWS,
    LEAST_REGULARIZATION,
    LocalScaleBasis,
    NewtonBasis,
    NormalEquations,
    kept_share,
)
from vkoga2l.numerics.linalg import eigh, times_upper
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.fit import Settings

# Multiples of the learned λ to try as μ.
_NOISE_FACTORS: tuple[float, ...] = (1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
# λ goes with the penalty αᵀ K_nn α. With length scales for each center it is ‖α‖², which may need far more.
_LOCAL_SCALE_FACTORS = (*_NOISE_FACTORS, 30.0, 300.0, 1e3, 1e4)
# The variance's share of a model file grows with the square of this.
_MOST_STAND_IN_CENTERS = 500


class InducingPoints(NamedTuple):
    """A sparse model without its coefficients."""

    hyperparameters: Hyperparameters
    centers: Tensor  # (n, b), embedded.
    inverse_scales: Tensor | None = None  # (n, b): each center's inverse length scales.


class SparsePosterior(Posterior):
    @torch.no_grad()
    def __init__(
        self,
        points: InducingPoints,
        data: TrainingData,
        settings: Settings,
        progress: Progress = lambda rows: None,
    ) -> None:
        """Fit all rows of `data`, with the noise level μ that has the least `validation_mse`."""
        self.hyperparameters, self.centers, self.inverse_scales = learned, centers, scales = points
        self._data, self._settings = data, settings
        if scales is None:
            self.basis, factors = NewtonBasis(learned.kernel, centers), _NOISE_FACTORS
        else:
            self.basis, factors = LocalScaleBasis(learned.radial, centers, scales), _LOCAL_SCALE_FACTORS
        if not settings.least_squares.tune_regularization or settings.greedy.regularization is not None:
            factors = (1.0,)
        penalty = settings.greedy.penalty(learned.regularization)
        choices = [max(penalty * factor, LEAST_REGULARIZATION) for factor in factors]

        row_sets = [learned.embed(rows) for rows in data.row_sets]
        # A row that is left out is pinned by the others of its group, so validation groups stay unseen.
        unseen = len(row_sets) > 1 and data.validation.groups is not None
        equations = NormalEquations.over(self.basis, row_sets[:1] if unseen else row_sets, progress)
        noise, self.validation_mse = equations.best_regularization(
            self.basis, row_sets[-1].sample(data.plan.scored_rows), choices, fitted=not unseen
        )
        if unseen:
            equations += NormalEquations.over(self.basis, row_sets[1:])
        self._ridge = ridge = equations.solve(noise)
        self.noise, self.retried_with = ridge.regularization, max(self.basis.retried_with, ridge.retried_with)
        self.coefficients = self.basis.whitener @ ridge.weights
        self.coefficient_root = ridge.root * self.noise**0.5

    @cached_property
    def variance_model(self) -> Posterior:
        """Centers with different length scales form no kernel, so the common metric stands in for them."""
        if self.inverse_scales is None:
            return self
        points = InducingPoints(self.hyperparameters, self.centers[:_MOST_STAND_IN_CENTERS])
        return SparsePosterior(points, self._data.for_trials(len(points.centers)), self._settings)

    def parts(self) -> tuple[Part, ...]:
        leading, *others = super().parts()
        if self.inverse_scales is None:
            return leading, *others
        if isinstance(leading, KernelPart):
            leading = replace(leading, inverse_scales=self.inverse_scales)
        elif isinstance(leading, NonlinearPart):
            leading = replace(
                leading, expansion=replace(leading.expansion, inverse_scales=self.inverse_scales)
            )
        return leading, *others

    def cross_validate(self, rows: Rows, folds: Folds) -> Residuals:
        """`rows` must hold each of their folds whole."""
        errors, variances = torch.empty_like(rows.y), torch.empty_like(rows.y[:, 0])
        embedded = self.hyperparameters.embed(rows)
        z, roots = embedded.x, embedded.weighted(torch.ones_like(rows.y[:, :1]))
        for equal_folds in folds_by_size(folds.labels(rows)):
            for fold in equal_folds.split(max(1, CHUNK_ROWS // equal_folds.shape[1])):
                points = z[fold.flatten()]
                features = torch.cat([chunk for _, chunk in self.basis.chunks(points)])
                power = self.basis.squared_power(points, features).view_as(fold)
                features = times_upper(features, self._ridge.root).unflatten(0, fold.shape)
                residuals = rows.y[fold] - features @ self._ridge.scores
                weighted, leverage = _without_fold(features * roots[fold], residuals * roots[fold])
                errors[fold] = weighted / roots[fold]
                variances[fold] = power + self.noise * leverage / roots[fold][:, :, 0].square()
        if self.variance_model is not self:
            variances = self.variance_model.cross_validate(rows, folds).variances
        return self._residuals(errors, variances, rows)

    def errors_by_size(self, rows: Rows, left_out: bool) -> Iterator[Tensor]:
        for chunk, features in self.basis.chunks(self.hyperparameters.embed(rows).x):
            features = times_upper(features, self._ridge.root)
            for piece, errors in nested_errors(features, self._ridge.scores, rows.y[chunk]):
                yield errors / kept_share(piece.square().cumsum_(1))[:, :, None] if left_out else errors


def _without_fold(features: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """(I − H)⁻¹ residuals and the diagonal of H (I − H)⁻¹, for a fold's block H = F Fᵀ of the hat matrix.

    F are the `features` (folds, rows, n). The smaller of their two Gram matrices is decomposed.
    """
    if features.shape[1] <= features.shape[2]:
        values, vectors = eigh(features @ features.mT)
        vectors = vectors * values.clamp(min=0).sqrt()[:, None]
    else:
        values, vectors = eigh(features.mT @ features)
        vectors = features @ vectors
    scaled = vectors / kept_share(values)[:, None]
    return residuals + scaled @ (vectors.mT @ residuals), (scaled * vectors).sum(2)
