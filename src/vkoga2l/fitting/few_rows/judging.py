"""Ranking fitted shapes by their errors on rows, levels and designs that they have not seen."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from vkoga2l.fitting.few_rows.likelihood import Likelihood
from vkoga2l.fitting.few_rows.newton import Trial
from vkoga2l.fitting.few_rows.optimism import fold_errors, optimism
from vkoga2l.numerics.expansion import members_of
from vkoga2l.numerics.least_squares import NewtonBasis
from vkoga2l.numerics.linalg import cholesky, inverse_from
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.rows import Rows

_MOST_LEVEL_FOLDS = 10
# A row that its neighbours pin down can be off by next to nothing, which must not decide the ranking.
_PINNED = 0.01


@dataclass(frozen=True)
class Judged:
    """`levels` maps each input that has few of them to their scaled values."""

    trial: Trial
    levels: Mapping[int, Tensor]

    @cached_property
    def row_optimism(self) -> float:
        return optimism(self.trial)

    @cached_property
    def fold_optimism(self) -> float:
        folds = self.folds(self.trial.likelihood.rows)
        return optimism(self.trial, folds) if folds else self.row_optimism

    def folds(self, rows: Rows) -> list[Tensor]:
        if rows.groups is not None:
            return list(members_of(rows.groups))
        return [fold for column in self.levels for fold in self._level_folds(rows, column)]

    def mse(self, likelihood: Likelihood) -> Tensor:
        """For each target: the geometric mean of the errors at rows like those run, and at new ones."""
        seen = likelihood.rows.weighted(likelihood.errors).square().mean(0) * self.row_optimism**2
        if not (folds := self.folds(likelihood.rows)):
            return seen + NEGLIGIBLE
        unseen = self._fold_mse(likelihood, folds)
        return (seen.maximum(_PINNED * unseen) * unseen).sqrt() + NEGLIGIBLE

    def at_new_levels(self, likelihood: Likelihood) -> Tensor:
        """(inputs with levels, targets): the MSE with a level left out; infinite where a warp saw it."""
        rows, waves = likelihood.rows, self.trial.shape.waves
        mse = rows.y.new_full((len(self.levels), rows.y.shape[1]), torch.inf)
        for own, column in zip(mse, self.levels, strict=True):
            if not (waves and waves[column]) and (folds := self._level_folds(rows, column)):
                own.copy_(self._fold_mse(likelihood, folds))
        return mse

    def new_over_held_out(self) -> float:
        """The variance at new designs over that at a design left out, which leaves a hole behind."""
        likelihood, geometry = self.trial.likelihood, self.trial.shape.geometry
        rows = likelihood.rows
        if rows.groups is None:
            return 1.0
        folds = members_of(rows.groups)
        blocks = (inverse_from(cholesky(likelihood.inverse[fold][:, fold]).lower) for fold in folds)
        held_out = torch.cat([block.diagonal() for block in blocks]).mean()
        # Each input from another row gives designs that were not run.
        new = torch.stack([column.roll(7 * number) for number, column in enumerate(rows.x.T)], 1)
        basis = NewtonBasis(geometry.kernel, geometry.embedding(rows.x), geometry.regularization)
        variance = basis.variance(geometry.embedding(new)).mean() + geometry.regularization
        return min(1.0, float(variance / held_out))

    def _level_folds(self, rows: Rows, column: int) -> list[Tensor]:
        """Only interior levels, as the outer ones would be extrapolated to."""
        interior = self.levels[column][1:-1].tolist()
        chosen = interior[:: len(interior) // _MOST_LEVEL_FOLDS + 1]
        folds = (((rows.x[:, column] - level).abs() < 1e-5).nonzero()[:, 0] for level in chosen)
        return [fold for fold in folds if len(fold)]

    def _fold_mse(self, likelihood: Likelihood, folds: list[Tensor]) -> Tensor:
        errors = fold_errors(likelihood.inverse, likelihood.coefficients, folds)
        return (
            likelihood.rows.take(torch.cat(folds)).weighted(errors).square().mean(0) * self.fold_optimism**2
        )
