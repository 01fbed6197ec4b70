"""Inputs that only record the order of the runs. Sure ones are left out, and the others pointed out."""

import re
from collections.abc import Collection

import numpy as np
import polars as pl

from vkoga2l.data.advice import Advice
from vkoga2l.data.examples import Examples
from vkoga2l.data.groups import is_named_as_run, is_named_as_run_id
from vkoga2l.data.inference import likely_inputs
from vkoga2l.data.structure import find_baseline
from vkoga2l.tables.cells import Table
from vkoga2l.wording import listed, shown

_COUNTER_NAME = re.compile(
    r"[\W_]*(?:#|no|nr|num|number|index|idx|row|iter|iteration|.*[\W_]id)[\W_]*", re.IGNORECASE
)
_TIME_NAME = re.compile(
    r"(?<![a-z])(?:t|(?:date)?time(?:stamp|step)?|date|(?:step|second|minute|hour|day|week|month|year|epoch|"
    r"cycle)s?)(?![a-z0-9])",
    re.IGNORECASE,
)
_FEWEST_ROWS, _MOST_ROWS = 10, 2000
_MOST_TARGETS = 8
# A rank correlation. Runs in parallel do not end in the order in which they began.
_RISING = 0.9
_CLEAR = 0.4  # A correlation that counts even below three standard errors.
_FEWEST_TO_TELL = 30


def is_named_as_time(name: str) -> bool:
    """Whether a word of the name says that the column measures time."""
    return bool(_TIME_NAME.search(name))


def without_counters(table: Table, columns: list[int], categorical: Collection[int]) -> list[int]:
    """The columns less those that surely number the runs. Says in `table.notices` what it left out.

    A doubtful name is enough where the other inputs vary one at a time, as a counter would hide that.
    """
    counters = [column for column in columns if column not in categorical and _is_counter(table, column)]
    if not counters:
        return columns
    rows = np.arange(len(table))[:: 1 + len(table) // _MOST_ROWS]
    rest = [column for column in columns if column not in counters]
    others = [values[rows] for values in likely_inputs(table, rest, categorical, rows)]
    if not any(len(np.unique(values)) > 1 for values in others):
        return columns
    if find_baseline(np.column_stack(others), [slice(n, n + 1) for n in range(len(others))]) is None:
        counters = [column for column in counters if is_named_as_run_id(table.names[column])]
    table.notices += [
        f"Left out {shown(table.names[column])}, which numbers the runs; list it in data.inputs to use it."
        for column in counters
    ]
    return [column for column in columns if column not in counters]


def _is_counter(table: Table, column: int) -> bool:
    """Whether the column has a counter's name, and whole numbers that no file repeats."""
    cells = table.columns[column]
    if len(table) < _FEWEST_ROWS or not _is_named_as_counter(table.names[column]):
        return False
    if cells.dtype == pl.String:
        cells = cells.str.strip_chars().cast(pl.Float64, strict=False)
    if not cells.dtype.is_numeric() or cells.has_nulls() or not (cells % 1 == 0).all():
        return False
    return pl.DataFrame({"number": cells, "file": table.files}).is_unique().all()


def _is_named_as_counter(name: str) -> bool:
    return is_named_as_run(name) or bool(_COUNTER_NAME.fullmatch(name))


def row_counter_notices(examples: Examples, rows: np.ndarray, advice: Advice) -> list[str]:
    """One notice on the inputs that count the rows and the times that rise with them, among `rows`.

    A sweep or a time series gets none: there the order of the rows is what the target depends on.
    """
    if len(rows) < _FEWEST_ROWS:
        return []
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    columns = {column.name: column for column in examples.schema.inputs}
    inputs = {name: values[rows] for name, values in zip(columns, examples.inputs, strict=True)}
    targets = [values[rows] for values in examples.targets[:: 1 + len(examples.targets) // _MOST_TARGETS]]
    numbers = [name for name, column in columns.items() if column.kind == "number"]
    counters = [name for name in numbers if _counts_rows(name, inputs[name], rows, targets)]
    order = inputs[counters[0]] if counters else rows
    times = [
        name
        for name, column in columns.items()
        if (column.kind == "date" or (counters and name in numbers and is_named_as_time(name)))
        and _rises_with(inputs[name], order)
    ]
    if not counters and len(times) == 1 and (_is_regular(inputs[times[0]]) or not _ignore_order(targets)):
        return []
    found = list(dict.fromkeys(counters + times))
    rest = (values for name, values in inputs.items() if name not in found)
    if not found or not any((values != values[0]).any() for values in rest):
        return []
    rising = found[len(counters) :]
    facts = [f"{shown(name)} counts the rows" for name in counters[:3]]
    if rising:
        facts.append(f"{listed(rising, most=5)} {'rise' if rising[1:] else 'rises'} from run to run")
    return [
        f"Among the inputs, {', and '.join(facts)}. A column that only records when a run was made is no "
        f"parameter of it. If that is so here, {advice.drop(found)}."
    ]


def _counts_rows(name: str, values: np.ndarray, rows: np.ndarray, targets: list[np.ndarray]) -> bool:
    """Distinct whole numbers under a counter's name, or the rows' positions if the targets ignore them."""
    if not (np.isfinite(values) & (values == np.round(values))).all():
        return False
    if _is_named_as_counter(name):
        return len(np.unique(values)) == len(values)
    is_position = (values == rows).all() or (values == rows + 1).all()
    return bool(is_position) and not is_named_as_time(name) and _ignore_order(targets)


def _rises_with(values: np.ndarray, order: np.ndarray) -> bool:
    known = np.isfinite(values)
    distinct, ranks = np.unique(values[known], return_inverse=True)
    if 2 * len(distinct) < max(len(values), _FEWEST_ROWS):
        return False
    return bool(np.corrcoef(ranks, order[known].argsort().argsort())[0, 1] > _RISING)


def _is_regular(days: np.ndarray) -> bool:
    """Whether the steps, in seconds, mostly repeat, as those of a time series do."""
    steps = np.diff(days[np.isfinite(days)])
    return 2 * len(np.unique(np.round(86400 * steps))) <= len(steps)


def _ignore_order(targets: list[np.ndarray]) -> bool:
    """Whether no target has a trend down the rows or resembles the row before, with rows enough to tell."""
    for values in targets:
        ranks = np.unique(values[np.isfinite(values)], return_inverse=True)[1]
        if len(ranks) > 2 and np.ptp(ranks[1:]) and np.ptp(ranks[:-1]):
            serial, trend = np.corrcoef([ranks[1:], ranks[:-1], np.arange(len(ranks) - 1)])[0, 1:]
            if max(serial, abs(trend)) > min(3 / np.sqrt(len(ranks)), _CLEAR):
                return False
    return len(targets[0]) >= _FEWEST_TO_TELL
