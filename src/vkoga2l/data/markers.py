"""Values that a user declares to mean "no value", such as the -999 of a failed run."""

import math
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import polars as pl

from vkoga2l.data.schema import Markers
from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Table
from vkoga2l.tables.parsing.missing import present_values
from vkoga2l.tables.parsing.numbers import parse_numbers


def as_markers(setting: Any) -> Markers:
    """From the value of data.missing_values: nothing, one marker or a list."""
    if setting is None:
        return ()
    items = list(setting) if isinstance(setting, list | tuple | set | np.ndarray) else [setting]
    if not all(isinstance(item, str | Real) for item in items):
        raise InputError(f"data.missing_values must be a number, a text or a list of them, not {setting!r}")
    markers = dict.fromkeys(_marker(str(item).strip()) for item in items)
    # The others are missing anyway.
    return tuple(m for m in markers if (m if isinstance(m, str) else math.isfinite(m)))


def _marker(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.lower()


def without_markers(table: Table, markers: Markers, columns: Iterable[int]) -> Table:
    """The table with empty cells wherever `columns` hold a marker. It shares the original's notices."""
    if not markers:
        return table
    words = [marker for marker in markers if isinstance(marker, str)]
    exact = np.array([marker for marker in markers if not isinstance(marker, str)], dtype=np.float64)
    # 1e30 is another number once it has been stored in single precision.
    with np.errstate(over="ignore", under="ignore"):
        single = exact.astype(np.float32)
    numbers = np.concatenate([exact, single[single != 0]])
    cleared = list(table.columns)
    for column in columns:
        cells = cleared[column]
        if cells.dtype == pl.String:
            is_word = cells.str.strip_chars().str.to_lowercase().is_in(words)
            cells = _emptied(cells, is_word.fill_null(False).to_numpy())
            text = present_values(cells)
            values = parse_numbers(text, table.conventions.decimal_mark(column, text) or "point")
        elif cells.dtype.is_numeric():
            values = cells.cast(pl.Float64)
        else:
            continue
        cleared[column] = _emptied(cells, np.isin(values.to_numpy(), numbers))
    return replace(table, columns=cleared)


def _emptied(cells: pl.Series, where: np.ndarray) -> pl.Series:
    return pl.select(pl.when(pl.Series(~where)).then(cells)).to_series() if where.any() else cells
