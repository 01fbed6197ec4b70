"""A design problem: the ranges of the inputs, the targets, and the aims."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vkoga2l.data.encoding import UNSEEN, Screen, parse_inputs
from vkoga2l.data.schema import Schema
from vkoga2l.errors import InputError
from vkoga2l.problem.aims import Aims, Limits, Objectives
from vkoga2l.problem.ranges import Range, are_covered, range_of, schema_of
from vkoga2l.problem.tolerances import Tolerances
from vkoga2l.tables.cells import Table
from vkoga2l.tables.names import match_names, no_such_column, tidy
from vkoga2l.wording import counted, listed, shown

# A fit needs squared errors that are finite.
_LARGEST_RESULT = 1e140


@dataclass(frozen=True)
class Problem:
    """A run is a row of numbers: its inputs, with the number of a category's level, and then its targets."""

    ranges: tuple[Range, ...]
    schema: Schema
    aims: Aims
    tolerances: Tolerances | None = None
    along: str = ""  # If a run's results are a curve: the column that varies along it.

    @classmethod
    def of(
        cls,
        inputs: Mapping[str, Any],
        targets: str | Sequence[str],
        minimize: Objectives = None,
        maximize: Objectives = None,
        subject_to: Limits = None,
        tolerances: Mapping[str, str] | None = None,
        chance: float | None = None,
        along: str = "",
    ) -> "Problem":
        """Read it as the user wrote it. Anything amiss is an InputError."""
        ranges = ranges_of(inputs)
        named = [tidy(str(name)) for name in ([targets] if isinstance(targets, str) else targets or ())]
        if not named:
            raise InputError("targets must name at least one result of a run")
        names = [bound.name for bound in ranges] + named + ([tidy(along)] if along else [])
        if "" in names or len(set(names)) < len(names):
            raise InputError(f"every input and target needs a different name, but they are {listed(names)}")
        aims = Aims.parse(schema := schema_of(ranges, named), minimize, maximize, subject_to)
        scatter = Tolerances.of(schema, aims, tolerances, chance)
        if along and (aims.columns or scatter):
            raise InputError(
                "a study of curves has no single value to optimize or to limit; leave out `along` and have "
                "the solver give such values, or use `vkoga2l optimize` on the study's model"
            )
        if chance is not None and not scatter:
            raise InputError(
                "chance is the yield under tolerances, so give those too, as in span: normal(0.5%)"
            )
        if aims.target_limits and not aims.objectives and not scatter:
            raise InputError("limits on targets need something to minimize or to maximize, or tolerances")
        if scatter and len(aims.objectives) > 1:
            raise InputError("a study with tolerances takes one objective at most; make the others limits")
        return cls(ranges, schema, aims, scatter, tidy(along))

    def with_columns(self, ranges: Sequence[Range], targets: Sequence[str]) -> "Problem":
        """The same aims, for the inputs in another order, and for `targets` that include the needed ones."""
        objectives, limits = self.aims.objectives, (*self.aims.target_limits, *self.aims.input_limits)
        minimize, maximize = ([one.text for one in objectives if one.sign == sign] for sign in (1, -1))
        texts = list(dict.fromkeys(limit.text for limit in limits))
        tolerances, chance = {}, None
        if self.tolerances:
            tolerances = {self.names[number]: one.text for number, one in self.tolerances.by_input.items()}
            chance = self.tolerances.chance
        inputs = {bound.name: bound for bound in ranges}
        return Problem.of(inputs, targets, minimize, maximize, texts, tolerances, chance, self.along)

    def for_targets(self, targets: Sequence[str], runs: np.ndarray) -> tuple["Problem", np.ndarray]:
        """The problem and its `runs` with only these `targets`, which include the needed ones."""
        columns = [*range(len(self.ranges)), *map(self.names.index, targets)]
        return self.with_columns(self.ranges, targets), runs[:, columns]

    @property
    def names(self) -> list[str]:
        """Those of the inputs, and then of the targets."""
        return [bound.name for bound in self.ranges] + list(self.schema.targets)

    @property
    def is_needed(self) -> np.ndarray:
        """(targets,): whether an objective or a limit uses each."""
        formulas = [one.formula for one in self.aims.objectives]
        formulas += [limit.excess for limit in self.aims.target_limits]
        used = set().union(*(formula.columns for formula in formulas))
        return np.isin(np.arange(len(self.ranges), len(self.names)), list(used))

    def inputs_in(self, table: Table) -> np.ndarray:
        """(rows, inputs), from columns that are found by name."""
        return self._checked(table, self._parsed_inputs(table), np.arange(len(table)))

    @property
    def result_names(self) -> list[str]:
        """The targets. For curves, the column along them comes first."""
        return [self.along, *self.schema.targets] if self.along else list(self.schema.targets)

    def runs_in(self, table: Table) -> np.ndarray:
        """(rows, inputs + result_names), from columns that are found by name. A missing result is NaN.

        Rows with a category that the study does not list are left out, with a notice in the `table`.
        """
        parsed, targets = self._parsed_inputs(table), _columns(table, self.result_names)
        is_unlisted = np.any([(one == UNSEEN) & (one.dtype.kind == "i") for one in parsed], 0)
        rows = np.arange(len(table)) if is_unlisted.all() else np.flatnonzero(~is_unlisted)
        if len(rows) < len(table):
            table.notices.append(
                f"Left out {counted(len(table) - len(rows), 'row')} of {table.origin} with a category that "
                f"the study does not list, starting at {table.row_name(int(is_unlisted.argmax()))}."
            )
        results = np.column_stack([table.numbers(column)[rows] for column in targets])
        return np.column_stack([self._checked(table, parsed, rows), usable_results(results)])

    def levels_in(self, table: Table, column: int, bound: Range) -> np.ndarray:
        """(rows,): the number of each cell among the categories of `bound`, or NaN."""
        levels = _levels(table, column, bound)
        return np.where(levels < 0, np.nan, levels)

    def as_columns(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        """The runs by name, with categories and dates as text. `runs` may lack the targets."""
        inputs = [bound.cells(column) for bound, column in zip(self.ranges, runs.T, strict=False)]
        return dict(zip(self.names, [*inputs, *runs.T[len(inputs) :]], strict=False))

    def has_failed(self, runs: np.ndarray) -> np.ndarray:
        """(rows,): whether a run lacks a target that the aims need, or gave no result at all."""
        is_missing = np.isnan(runs[:, len(self.ranges) :])
        return is_missing.all(1) | is_missing[:, self.is_needed].any(1)

    def failure_reason(self, results: np.ndarray) -> str:
        """Why a run with these results (targets,) has failed, or nothing if it has not."""
        if np.isnan(results).all():
            return "the solver left all results empty"
        is_missing = np.isnan(usable_results(results))
        is_lacking = is_missing if is_missing.all() else is_missing & self.is_needed
        if not is_lacking.any():
            return ""
        name, value = self.schema.targets[is_lacking.argmax()], results[is_lacking.argmax()]
        return f"it gave no value for {shown(name)}" if np.isnan(value) else f"it gave {name} = {value:g}"

    def is_eligible(self, runs: np.ndarray) -> np.ndarray:
        """(rows,): whether a run has its results and lies in the ranges, so that it may be the best."""
        return self.is_inside(runs) & ~self.has_failed(runs)

    def is_inside(self, runs: np.ndarray) -> np.ndarray:
        """(rows,): whether a run's inputs lie in their ranges."""
        return are_covered(self.ranges, runs[:, : len(self.ranges)])

    def costs(self, runs: np.ndarray) -> np.ndarray:
        """(rows, objectives), lower is better. It is NaN where a run failed, or misses a limit or a range."""
        return np.where(self.is_eligible(runs)[:, None], self.aims.costs(runs), np.nan)

    def _parsed_inputs(self, table: Table) -> list[np.ndarray]:
        found = _columns(table, self.names[: len(self.ranges)])
        return [
            _levels(table, column, bound) if bound.labels else values
            for bound, column, values in zip(
                self.ranges, found, parse_inputs(self.schema, table, found), strict=True
            )
        ]

    def _checked(self, table: Table, parsed: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
        if (screen := Screen(self.schema.inputs, parsed, rows)).problems:
            row = table.row_name(int(rows[np.argmin(screen.usable)]))
            raise InputError(f"{table.origin} has {next(iter(screen.problems))}, starting at {row}")
        return np.column_stack(parsed)[rows].astype(float)


def usable_results(results: np.ndarray) -> np.ndarray:
    """The `results`, with NaN for each that is infinite or too large for a fit."""
    return np.where(abs(results) <= _LARGEST_RESULT, results, np.nan)


def _levels(table: Table, column: int, bound: Range) -> np.ndarray:
    """Level numbers as from `parse_inputs`. The exact spelling comes first, so that m and M stay apart."""
    (levels,) = parse_inputs(schema_of([bound]), table, [column])
    exact = {label: number for number, label in enumerate(bound.labels)}
    cells = table.flat(column).to_list()
    return np.array([exact.get(cell, level) for cell, level in zip(cells, levels, strict=True)], dtype=int)


def ranges_of(inputs: Mapping[str, Any]) -> tuple[Range, ...]:
    """The ranges that a user has given by name."""
    if not isinstance(inputs, Mapping) or not inputs:
        raise InputError(
            "inputs must give a range for each name, as in {'span': (8, 12), 'load': '1e3:1e6:log'}"
        )
    ranges = []
    for name, given in inputs.items():
        if (found := range_of(tidy(str(name)), given)) is None:
            raise InputError(f"cannot read the range {shown(given)} of {shown(name)}; write it as in 8:12")
        ranges.append(found)
    return tuple(ranges)


def _columns(table: Table, names: Sequence[str]) -> list[int]:
    found = match_names(names, table.names)
    if None in found:
        raise InputError(no_such_column(names[found.index(None)], table.names, table.origin))
    return [column for column in found if column is not None]
