"""A design problem: the ranges of the inputs, the targets, and the aims."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vkoga2l.data.aims import Aims, Limits, Objectives
from vkoga2l.data.encoding import Screen, parse_inputs
from vkoga2l.data.ranges import Range, range_of, schema_of
from vkoga2l.data.schema import Schema
from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Table
from vkoga2l.tables.names import match_names, no_such_column, tidy
from vkoga2l.wording import listed, shown


@dataclass(frozen=True)
class Problem:
    """A run is a row of numbers: its inputs, with the number of a category's level, and then its targets."""

    ranges: tuple[Range, ...]
    schema: Schema
    aims: Aims

    @classmethod
    def of(
        cls,
        inputs: Mapping[str, Any],
        targets: str | Sequence[str],
        minimize: Objectives = None,
        maximize: Objectives = None,
        subject_to: Limits = None,
    ) -> "Problem":
        """Read it as the user wrote it. Anything amiss is an InputError."""
        ranges = ranges_of(inputs)
        named = [tidy(str(name)) for name in ([targets] if isinstance(targets, str) else targets or ())]
        if not named:
            raise InputError("targets must name at least one result of a run")
        names = [bound.name for bound in ranges] + named
        if "" in names or len(set(names)) < len(names):
            raise InputError(f"every input and target needs a different name, but they are {listed(names)}")
        aims = Aims.parse(schema := schema_of(ranges, named), minimize, maximize, subject_to)
        if aims.target_limits and not aims.objectives:
            raise InputError("limits on targets need something to minimize or to maximize")
        return cls(ranges, schema, aims)

    @property
    def names(self) -> list[str]:
        """Those of the inputs, and then of the targets."""
        return [bound.name for bound in self.ranges] + list(self.schema.targets)

    def runs_in(self, table: Table) -> np.ndarray:
        """(rows, inputs + targets), from columns that are found by name. A missing result is NaN."""
        found = _columns(table, self.names)
        inputs = parse_inputs(self.schema, table, found[: len(self.ranges)])
        if (screen := Screen(self.schema.inputs, inputs, np.arange(len(table)))).problems:
            row = table.row_name(int(np.argmin(screen.usable)))
            raise InputError(f"{table.origin} has {next(iter(screen.problems))}, starting at {row}")
        return np.column_stack([*inputs, self.results_in(table)]).astype(float)

    def results_in(self, table: Table) -> np.ndarray:
        """(rows, targets). A result that is missing or infinite is NaN."""
        results = np.column_stack([table.numbers(column) for column in _columns(table, self.schema.targets)])
        return np.where(np.isfinite(results), results, np.nan)

    def as_columns(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        """The runs by name, with categories and dates as text. `runs` may lack the targets."""
        inputs = [bound.cells(column) for bound, column in zip(self.ranges, runs.T, strict=False)]
        return dict(zip(self.names, [*inputs, *runs.T[len(inputs) :]], strict=False))

    def has_failed(self, runs: np.ndarray) -> np.ndarray:
        """(rows,): whether a run gave no result at all."""
        return np.isnan(runs[:, len(self.ranges) :]).all(1)

    def costs(self, runs: np.ndarray) -> np.ndarray:
        """(rows, objectives), lower is better. It is NaN where a run failed or misses a limit."""
        return np.where(self.has_failed(runs)[:, None], np.nan, self.aims.costs(runs))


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
