"""The groups that a user names, and columns that look as if they named them."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from vkoga2l.data.advice import Advice
from vkoga2l.data.copies import originals
from vkoga2l.data.examples import Examples
from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Table
from vkoga2l.tables.parsing.categories import MISSING
from vkoga2l.wording import shown

_RUN_NAME = re.compile(
    r"[\W_]*(?:(?:run|specimen|design|case|sample|trial|subject|coupon|sim|simulation|experiment|exp|"
    r"test|shot|curve|job|group|eval|evaluation)[\W_]*(?:(?P<id>ids?)|no|nr|num|number|index|idx|name|label)?"
    r"|id)[\W_]*",
    re.IGNORECASE,
)
_FEWEST_RUNS = 4
_FEWEST_RUNS_BY_PATTERN = 8
_ROWS_TO_JUDGE = 20_000


def group_numbers(table: Table, columns: Sequence[int], rows: np.ndarray) -> np.ndarray:
    """A whole number for every row of the table, equal where all `columns` are. `rows` must have values."""
    groups = np.zeros(len(table), dtype=np.int64)
    for column in columns:
        codes = _codes(table, column)
        if (absent := codes[rows] == MISSING).any():
            raise InputError(
                f"{table.where(column, rows[absent.argmax()])}: the design is not named; fill in the cell"
            )
        groups = np.unique(groups * (codes.max() + 2) + codes + 1, return_inverse=True)[1]
    return groups


def _codes(table: Table, column: int) -> np.ndarray:
    cells = table.flat(column)
    if not cells.dtype.is_numeric():
        return table.categories(column).codes.astype(np.int64)
    cells = cells.fill_nan(None) if cells.dtype.is_float() else cells
    return (cells.rank("dense").cast(pl.Int64) - 1).fill_null(MISSING).to_numpy()


def is_named_as_run(name: str) -> bool:
    """Whether the name is one for a run's number, whatever brackets or marks surround it."""
    return bool(_RUN_NAME.fullmatch(name))


def is_named_as_run_id(name: str) -> bool:
    """Whether the name can hardly mean anything else, as with eval_id and unlike with trial or ID."""
    match = _RUN_NAME.fullmatch(name)
    return bool(match and match["id"])


def run_number_notices(examples: Examples, rows: np.ndarray, advice: Advice) -> list[str]:
    """On the first column that seems to number runs: one that many rows repeat, or one that hides copies."""
    table = examples.table
    inputs = dict(zip((column.name for column in examples.schema.inputs), examples.inputs, strict=True))
    for column, name in enumerate(table.names):
        is_named = is_named_as_run(name)
        if name in examples.schema.targets or not (is_named or name in inputs):
            continue
        if (codes := _labels(table, column, inputs.get(name), rows, is_named)) is None:
            continue
        others = [values for other, values in inputs.items() if other != name]
        runs = int(np.count_nonzero(np.bincount(codes)))
        if 2 * runs > len(rows):
            if is_named and name in inputs and others and _has_copies(examples.targets, others, rows):
                return [
                    f"Some rows differ only in {shown(name)}, which looks like a run number but is used as "
                    f"an input. To have them seen as copies, {advice.drop([name])}."
                ]
        elif runs >= _FEWEST_RUNS if is_named else _numbers_groups(codes, runs, others, rows):
            return [
                f"{shown(name)} looks like a run or specimen number, with {runs:,} values in "
                f"{len(rows):,} rows. If so, {advice.group(name)} so that errors are "
                "measured on whole runs that the fit has not seen."
            ]
    return []


def _labels(
    table: Table, column: int, parsed: np.ndarray | None, rows: np.ndarray, is_named: bool
) -> np.ndarray | None:
    """Small whole numbers for `rows`, if the column holds labels or whole numbers."""
    cells = table.columns[column]
    if parsed is None and cells.dtype != pl.String and not cells.dtype.is_numeric():
        return None
    if parsed is not None and parsed.dtype.kind == "i":
        has_digits = cells.head(100).cast(pl.String).str.contains("[0-9]").all()
        return parsed[rows] - parsed.min() if is_named or has_digits else None
    if parsed is None:
        return _codes(table, column)[rows] + 1 if 2 * cells.n_unique() <= len(cells) else None
    for values in (parsed[picked] for picked in (rows[:100], rows)):
        if not (np.isfinite(values) & (values == np.round(values))).all():
            return None
    if is_named:
        return np.unique(values, return_inverse=True)[1]
    if np.ptp(values) >= len(rows):
        return None
    codes = (values - values.min()).astype(np.int64)
    return codes if np.bincount(codes).all() else None


def _has_copies(targets: list[np.ndarray], inputs: list[np.ndarray], rows: np.ndarray) -> bool:
    return bool((originals(targets, inputs, rows) != rows).any())


def _numbers_groups(codes: np.ndarray, runs: int, others: list[np.ndarray], rows: np.ndarray) -> bool:
    """Whether the column settles several other inputs, which no factor of a grid does."""
    if runs < _FEWEST_RUNS_BY_PATTERN:
        return False
    codes, rows = codes[:_ROWS_TO_JUDGE], rows[:_ROWS_TO_JUDGE]
    _, starts, kinds = np.unique(codes, return_index=True, return_inverse=True)
    settled = 0
    for values in others:
        leading = values[rows[starts]]
        if (values[rows[:100]] == leading[kinds[:100]]).all() and len(np.unique(leading)) > 2:
            settled += bool((values[rows] == leading[kinds]).all())
    return settled >= 2
