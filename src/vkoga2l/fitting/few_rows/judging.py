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
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.rows import Rows

_MOST_LEVEL_FOLDS = 24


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
        """Whole designs; or else whole interior levels, as the outer ones would be extrapolated to."""
        if rows.designs is not None:
            return list(members_of(rows.designs))
        interior = [(column, level) for column, own in self.levels.items() for level in own[1:-1].tolist()]
        chosen = interior[:: len(interior) // _MOST_LEVEL_FOLDS + 1]
        folds = (((rows.x[:, column] - level).abs() < 1e-9).nonzero()[:, 0] for column, level in chosen)
        return [fold for fold in folds if len(fold)]

    def mse(self, likelihood: Likelihood) -> Tensor:
        """For each target: the geometric mean of the errors at rows like those run, and at new ones."""
        rows = likelihood.rows
        seen = rows.weighted(likelihood.errors).square().mean(0) * self.row_optimism**2 + NEGLIGIBLE
        if not (folds := self.folds(rows)):
            return seen
        errors = rows.own(torch.cat(folds)).weighted(
            fold_errors(likelihood.inverse, likelihood.coefficients, folds)
        )
        return (seen * (errors.square().mean(0) * self.fold_optimism**2 + NEGLIGIBLE)).sqrt()
