"""A legend, notes or another table below the table."""

import numpy as np
import polars as pl

from vkoga2l.tables.reading.shapes import shape
from vkoga2l.tables.reading.totals import Piece
from vkoga2l.wording import shown

_ROWS_TO_JUDGE = 50


def rows_above_block(piece: Piece, origin: str, notices: list[str]) -> int:
    """How many rows belong to the table. A block starts after empty rows, with words and no number."""
    columns, rows = piece
    steps = np.diff(rows)
    starts = np.flatnonzero(steps > np.minimum.accumulate(steps)) + 1
    for cells in columns:
        if cells.dtype != pl.String:
            starts = starts[cells.gather(starts).is_null().to_numpy()]
    for start in starts.tolist():
        first = [str(cells[start] or "").strip() for cells in columns]
        words = [cell for cell in first if shape(cell) == "word"]
        if words and all(shape(cell) != "value" for cell in first) and _starts_block(columns, start, first):
            span = f"row {rows[start]}" if start == len(rows) - 1 else f"rows {rows[start]} to {rows[-1]}"
            notices.append(
                f"Skipped {span} of {origin}, a block below the table that starts with {shown(words[0])}."
            )
            return start
    return len(rows)


def _starts_block(columns: list[pl.Series], start: int, first: list[str]) -> bool:
    """Unlike a failed run, the row has different names over the numbers, or no whole row follows it."""
    above = [_are_values(cells[max(0, start - _ROWS_TO_JUDGE) : start]) for cells in columns]
    numeric = [column for column, flags in enumerate(above) if flags.mean() > 0.5]
    if not numeric:
        return False
    if len({first[column] for column in numeric if shape(first[column]) == "word"}) > 1:
        return True
    # Runs that are still to be done may have nothing but the table's categories.
    if any(word and word in cells[:start] for word, cells in zip(first, columns, strict=True)):
        return False
    below = [_are_values(columns[column][start : start + _ROWS_TO_JUDGE]) for column in numeric]
    return not np.all(below, axis=0).any()


def _are_values(cells: pl.Series) -> np.ndarray:
    if cells.dtype != pl.String:
        return cells.is_not_null().to_numpy()
    return np.array([shape(cell or "") == "value" for cell in cells])
