"""Reading the table that the solver has written for one run."""

import hashlib
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.problem.problem import Problem, usable_results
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


def read_results(path: Path, problem: Problem, inputs: list[float]) -> tuple[np.ndarray, str]:
    """The targets, with NaN for a missing one, and the reason if the run with these `inputs` failed."""
    results, remarks = np.full(len(problem.schema.targets), np.nan), []
    try:
        table = _one_row(path, problem)
        _check_inputs(table, problem, inputs)
    except InputError as error:
        return results, f"unreadable results: {error}".replace(f"{path.parent}/", "")
    for target, column in enumerate(match_names(problem.schema.targets, table.names)):
        try:
            if column is None:
                raise InputError(no_such_column(problem.schema.targets[target], table.names, table.origin))
            results[target] = _number(table, column)
        except InputError as error:
            remarks.append(str(error).replace(f"{path.parent}/", ""))
    reason = problem.failure_reason(results)
    if reason and remarks:
        reason = f"unreadable results: {remarks[0]}"
    return usable_results(results), reason


def holds_targets(path: Path, names: list[str], problem: Problem) -> bool:
    """Whether the file has a column for each of these targets."""
    try:
        return None not in match_names(names, _one_row(path, problem).names)
    except InputError:
        return False


def _one_row(path: Path, problem: Problem) -> Table:
    if not path.exists():
        raise InputError(f"the solver did not write {path.name}")
    table = read_tables([path], ReadOptions(), problem.schema.targets)
    if len(table) != 1:
        raise InputError(f"{path.name} has {counted(len(table), 'row')}, and needs one")
    return table


def _number(table: Table, column: int) -> float:
    cell = str(table.flat(column)[0])
    # One row cannot show what the mark in 1.811 is, but programs do not group their digits.
    if cell.count(".") + cell.count(",") == 1:
        table.conventions.marks[column] = "comma" if "," in cell else "point"
    return float(table.numbers(column)[0])


def _check_inputs(table: Table, problem: Problem, inputs: list[float]) -> None:
    """Refuse results that repeat an input with another value, since they belong to another design."""
    columns = match_names(problem.names, table.names)
    for bound, value, column in zip(problem.ranges, inputs, columns, strict=False):
        if column is None or bound.kind == "date":
            continue
        written = np.nan
        with suppress(InputError):
            written = problem.levels_in(table, column, bound)[0] if bound.labels else _number(table, column)
        if not np.isfinite(written):
            continue
        last_digit = 10.0 ** int(Decimal(repr(float(written))).normalize().as_tuple().exponent)
        rounding = 0 if bound.labels else last_digit / 2 + _ROUNDING * bound.slope(np.array(value))
        if abs(written - value) > rounding:
            raise InputError(
                f"they are for another design, with {bound.name} = {shown(table.flat(column)[0])} "
                f"in place of {shown(bound.cells(np.array([value]))[0])}"
            )
