"""What every way of fitting is given: scaled rows, their folds, and facts about the table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from vkoga2l.data.schema import Schema
from vkoga2l.fitting.folds import BY_GROUP, BY_ROW, Folds
from vkoga2l.fitting.preparation.plan import Plan
from vkoga2l.model.curve_end import CurveEnd
from vkoga2l.model.input_rules import InputRules
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.success import SuccessModel, TargetClassifier
from vkoga2l.numerics.rows import Rows, concatenated
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform

# Trial fits only rank alternatives, for which this many rows are plenty.
_TRIAL_ROWS_PER_CENTER, _LEAST_TRIAL_ROWS = 16, 4096


@dataclass(frozen=True)
class Transforms:
    """From the user's units to those of the fit. The tensors are (q,)."""

    inputs: Scaling
    targets: TargetTransform
    target_std: Tensor  # In the user's units; zero for a constant target.
    target_variance: Tensor  # In the fit's units.

    def per_unit_of(self, other: TargetTransform) -> Tensor:
        """(q,): what one standardized unit of another model of these targets is in ours."""
        return torch.where(self.targets.scale > 0, other.scale / self.targets.scale, 0)


@dataclass(frozen=True)
class PureError:
    """The scatter among repeated trials, which the fit sees only as their mean."""

    mse: Tensor  # (q,): what it adds to the MSE over the file's rows, in the user's units.
    noise: Tensor  # (q,): the variance of one trial, in the fit's units.
    merged_into: np.ndarray  # For each row of the data set, the id of the row that stands for it.
    trial_ids: Tensor  # (trials,): for a sample of the file's rows, the id of the row that stands for each.
    trials: Tensor  # (trials, q): their values, in the fit's units.


class Glitch(NamedTuple):
    row: int  # Its number in its file.
    target: str
    value: float


@dataclass(frozen=True)
class TableFacts:
    """What holds for the whole table and all q targets. It is on the CPU."""

    schema: Schema
    transforms: Transforms
    low: Tensor  # (d,): the range of the unscaled inputs.
    high: Tensor
    sample: Tensor  # Some unscaled rows.
    levels: Mapping[int, Tensor]  # Unscaled, for each input that has few.
    baseline: Tensor | None  # Unscaled: the design from which each run differs in one input, if there is one.
    glitches: tuple[Glitch, ...]  # The values that were left out as such.
    rules: InputRules
    success: SuccessModel | None
    classifiers: tuple[TargetClassifier, ...]
    curve_ends: tuple[CurveEnd, ...]
    missing_patterns: Tensor | None  # (q,): targets with one label lack the same rows.
    pure_error: PureError | None
    init_from: SavedModel | None
    base: SavedModel | None
    last: (
        SavedModel | None
    )  # In a study, the model of the step before. The search starts from its length scales.
    # Both are in the fit's units, and by row id.
    base_values: Tensor | None  # (rows, q)
    gradients: Tensor | None  # (rows, q, d), with NaN where there is none.
    gradient_names: Mapping[tuple[int, int], str]  # By target and encoded input.


@dataclass(frozen=True)
class TrainingData:
    """The scaled rows of some `targets`, on the runtime's device. Only least squares fits `validation`."""

    fitting: Rows
    validation: Rows
    targets: Tensor  # Ascending and on the CPU: which of the model's targets each column of y is.
    plan: Plan
    table: TableFacts
    bounds: Tensor | None = None  # (2, targets): the floors and ceilings of y, which may be infinite.

    @property
    def row_sets(self) -> list[Rows]:
        """The fitting rows, and the validation rows if there are any."""
        return [rows for rows in (self.fitting, self.validation) if rows.total]

    @property
    def total(self) -> int:
        """The number of rows, over all ranks."""
        return self.fitting.total + self.validation.total

    @property
    def is_small(self) -> bool:
        """Whether every candidate has all rows as its centers."""
        return not self.validation.total and self.total <= self.plan.most_exact_rows

    @property
    def variance(self) -> float:
        """What turns the mean MSE of these targets, in the fit's units, into a normalized one."""
        variances = self.table.transforms.target_variance[self.targets]
        return float(variances[variances > 0].mean()) if variances.any() else 1.0

    @cached_property
    def scored(self) -> Rows:
        """The rows on which all candidates are cross-validated. Every rank holds them whole."""
        return self.row_sets[-1].gathered(self.plan.scored_rows)

    @cached_property
    def folds(self) -> dict[Folds, Rows]:
        """The cross-validations that every candidate undergoes, each with the rows that it leaves out."""
        chosen = [BY_ROW] if self.scored.groups is None else [BY_ROW, BY_GROUP]
        # A level runs through the whole table, so only a small one can afford to leave it out.
        for column, levels in self.table.levels.items() if self.is_small else ():
            scaled = self.table.transforms.inputs(levels[:, None].expand(-1, len(self.table.low)))
            chosen.append(Folds.by_level(column, scaled[:, column]))
        left_out = {folds: self.scored.where(folds.labels(self.scored) >= 0) for folds in chosen}
        return {folds: rows for folds, rows in left_out.items() if rows.total}

    def columns_of(self, targets: Tensor) -> Tensor:
        """The columns of y that hold some of the model's `targets`."""
        return torch.searchsorted(self.targets, targets)

    def of_columns(self, columns: Tensor) -> "TrainingData":
        """With only some ascending columns of y."""
        if len(columns) == len(self.targets):
            return self
        fitting, validation = (rows.of_targets(columns) for rows in (self.fitting, self.validation))
        bounds = None if self.bounds is None else self.bounds[:, columns.to(self.bounds.device)]
        targets = self.targets[columns.cpu()]
        return replace(self, fitting=fitting, validation=validation, targets=targets, bounds=bounds)

    def sides(self, y: Tensor) -> Tensor:
        """For values (rows, targets): −1 on the floor, 1 on the ceiling, and 0 between."""
        low, high = (-torch.inf, torch.inf) if self.bounds is None else self.bounds
        return (y >= high).to(y.dtype) - (y <= low).to(y.dtype)

    def within_bounds(self, errors: Tensor, rows: Rows) -> Tensor:
        """What the `errors` at `rows` become when the predictions are clipped to the bounds."""
        return (
            errors if self.bounds is None else errors.clamp(rows.y - self.bounds[1], rows.y - self.bounds[0])
        )

    def scored_errors(self, errors: Tensor, folds: Folds) -> Tensor:
        """The `errors` at the rows that the `folds` leave out, within the bounds and weighted."""
        return self.folds[folds].weighted(self.within_bounds(errors, self.folds[folds]))

    def gathered(self, most: int) -> Rows:
        """Up to `most` fitting rows and as many validation rows, which every rank holds whole."""
        return concatenated([rows.gathered(most) for rows in self.row_sets])

    def small_sample(self, most: int) -> "TrainingData":
        """At most `most` rows, as a small table that every rank holds whole."""
        rows = self.gathered(self.total).gathered(most)
        plan = replace(self.plan, most_exact_rows=most, scored_rows=most)
        return replace(self, fitting=rows, validation=rows.gathered(0), plan=plan)

    def for_trials(self, centers: int) -> "TrainingData":
        """With only as many fitting rows as it takes to compare models of that many centers."""
        most = max(_LEAST_TRIAL_ROWS, _TRIAL_ROWS_PER_CENTER * centers)
        return replace(self, fitting=self.fitting.sample(most))

    def at(self, values: Tensor, rows: Rows) -> Tensor:
        """The entries of `values` (row ids, q, …) for `rows` and these targets, on the rows' device."""
        assert rows.ids is not None
        return values[rows.ids.long().cpu(), self.targets].to(rows.x.device)
