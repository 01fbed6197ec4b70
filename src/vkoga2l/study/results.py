"""Reading what the solver has written for one run: a table, or its own output by patterns."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.problem.problem import Problem, usable_results
from vkoga2l.study.curves import curve_of
from vkoga2l.study.patterns import OutputPattern
from vkoga2l.study.run import last_values
from vkoga2l.study.supervisor import RESULTS
from vkoga2l.tables.cells import Table
from vkoga2l.tables.combining import read_tables
from vkoga2l.tables.names import match_names, no_such_column
from vkoga2l.tables.options import ReadOptions
from vkoga2l.wording import counted, shown

# A solver may round an input by this share of its range, besides the digits that it leaves out.
_ROUNDING = 1e-3


def digest_of(path: Path) -> str:
    """A fingerprint of the file's content, or nothing if there is no such file."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]


class Reading(NamedTuple):
    results: np.ndarray  # (targets,) with NaN for a missing one, or a curve.
    reason: str  # Why the run has failed, if it has.
    remarks: dict[str, str]  # By name: why a result could not be read.


@dataclass(frozen=True)
class ResultsReader:
    problem: Problem
    patterns: Mapping[str, OutputPattern]  # If there are none, the results are a table.

    def digest(self, folder: Path) -> str:
        """A fingerprint of all that the results are read from, or nothing if a file is missing."""
        if self._reads_table(folder):
            return digest_of(folder / RESULTS)
        files = [digest_of(folder / name) for name in sorted({one.file for one in self.patterns.values()})]
        texts = sorted((one.name, one.expression.pattern, one.file) for one in self.patterns.values())
        return hashlib.sha256(repr([files, texts]).encode()).hexdigest()[:32] if all(files) else ""

    def read(self, folder: Path, inputs: list[float]) -> Reading:
        """The results in the folder of the run with these `inputs`."""
        problem = self.problem
        try:
            columns, remarks = self._columns(folder, inputs)
            results = self._results(columns, remarks)
        except InputError as error:
            reason = f"unreadable results: {error}".replace(f"{folder}/", "")
            return Reading(np.full(len(problem.schema.targets), np.nan), reason, {})
        reason = problem.failure_reason(last_values(results))
        if reason and remarks:
            needed = [name for name in np.array(problem.schema.targets)[problem.is_needed] if name in remarks]
            reason = f"unreadable results: {remarks[[*needed, *remarks][0]]}"
        return Reading(usable_results(results), reason, remarks)

    def holds(self, folder: Path, names: list[str]) -> bool:
        """Whether the run's files have each of these targets."""
        try:
            if self._reads_table(folder):
                return None not in match_names(names, self._table(folder).names)
            return all(len(self.patterns[name].numbers(folder)) for name in names)
        except InputError:
            return False

    def _reads_table(self, folder: Path) -> bool:
        """A table with all results goes before the patterns, so that a user can correct a run with one."""
        if not self.patterns:
            return True
        if any(one.file == RESULTS for one in self.patterns.values()):
            return False
        with suppress(InputError):
            return None not in match_names(self.problem.result_names, self._table(folder).names)
        return False

    def _table(self, folder: Path) -> Table:
        if not (path := folder / RESULTS).exists():
            raise InputError(f"the solver did not write {RESULTS}")
        table = read_tables([path], ReadOptions(), self.problem.result_names)
        if not len(table) or (len(table) > 1 and not self.problem.along):
            advice = ". If they are a curve, name its column, as in `along: t`" if len(table) else ""
            raise InputError(f"{RESULTS} has {counted(len(table), 'row')}, and needs one{advice}")
        return table

    def _columns(self, folder: Path, inputs: list[float]) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        """The numbers of each result that can be read, and a remark for each of the others."""
        names, columns, remarks = self.problem.result_names, {}, {}
        if table := self._table(folder) if self._reads_table(folder) else None:
            _check_inputs(table, self.problem, inputs)
        for name, column in zip(names, match_names(names, table.names if table else ()), strict=True):
            try:
                if table is None:
                    columns[name] = self.patterns[name].numbers(folder)
                elif column is None:
                    raise InputError(no_such_column(name, table.names, table.origin))
                else:
                    columns[name] = _numbers(table, column)
            except InputError as error:
                remarks[name] = str(error).replace(f"{folder}/", "")
        return columns, remarks

    def _results(self, columns: dict[str, np.ndarray], remarks: dict[str, str]) -> np.ndarray:
        along, targets = self.problem.along, self.problem.schema.targets
        if not along:
            # A solver that prints its iterations has its result last.
            return np.array([columns[name][-1] if name in columns else np.nan for name in targets])
        if along in remarks:
            raise InputError(remarks[along])
        count = len(columns[along])
        for name, values in columns.items():
            if len(values) != count:
                raise InputError(
                    f"{shown(along)} has {counted(count, 'value')}, but {shown(name)} has {len(values):,}"
                )
        points = [columns.get(name, np.full(count, np.nan)) for name in self.problem.result_names]
        return curve_of(usable_results(np.column_stack(points)))


def _numbers(table: Table, column: int) -> np.ndarray:
    cell = str(table.flat(column)[0])
    # Few rows cannot show what the mark in 1.811 is, but programs do not group their digits.
    if cell.count(".") + cell.count(",") == 1:
        table.conventions.marks[column] = "comma" if "," in cell else "point"
    return table.numbers(column)


def _check_inputs(table: Table, problem: Problem, inputs: list[float]) -> None:
    """Refuse results that repeat an input with another value, since they belong to another design."""
    columns = match_names([*problem.names[: len(inputs)], *problem.result_names], table.names)
    for bound, value, column in zip(problem.ranges, inputs, columns, strict=False):
        if column is None or bound.kind == "date":
            continue
        written = np.nan
        with suppress(InputError):
            written = (
                problem.levels_in(table, column, bound)[0] if bound.labels else _numbers(table, column)[0]
            )
        if not np.isfinite(written):
            continue
        last_digit = 10.0 ** int(Decimal(repr(float(written))).normalize().as_tuple().exponent)
        rounding = 0 if bound.labels else last_digit / 2 + _ROUNDING * bound.slope(np.array(value))
        if abs(written - value) > rounding:
            raise InputError(
                f"they are for another design, with {bound.name} = {shown(table.flat(column)[0])} "
                f"in place of {shown(bound.cells(np.array([value]))[0])}"
            )
