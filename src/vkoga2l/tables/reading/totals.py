"""The row of totals that spreadsheets put below a table."""

import numpy as np
import polars as pl

from vkoga2l.tables.names import fold
from vkoga2l.tables.parsing.missing import present_values
from vkoga2l.tables.parsing.numbers import parse_numbers, proven_mark
from vkoga2l.wording import shown

Piece = tuple[list[pl.Series], np.ndarray]

_SUMS = {
    "total",
    "totals",
    "grand total",
    "sum",
    "summe",
    "gesamt",
    "totale",
    "totaal",
    "合計",
    "合计",
    "итого",
}
_MEANS = {"mean", "average", "avg", "mittelwert", "moyenne"}
_MOST_SUMMARY_ROWS = 3
_ROWS_ABOVE = 100


def without_totals(piece: Piece, origin: str, notices: list[str]) -> Piece:
    """Drop last rows that are labelled as a summary, unless the label is an ordinary value."""
    columns, rows = piece
    for _ in range(_MOST_SUMMARY_ROWS):
        if len(rows) < 3 or (label := _summary_label(columns)) is None:
            break
        notices.append(f"Skipped row {rows[-1]} of {origin}, a summary labelled {shown(label)}.")
        columns, rows = [cells.head(-1) for cells in columns], rows[:-1]
    return columns, rows


def _summary_label(columns: list[pl.Series]) -> str | None:
    first = next((cells for cells in columns if cells[-1] is not None and str(cells[-1]).strip()), None)
    if first is None or first.dtype != pl.String:
        return None
    label = first[-1].strip()
    word = fold(label).rstrip(":")
    if word not in _SUMS | _MEANS or (first.str.strip_chars() == label).sum() > 1:
        return None
    # "Average" is also a grade and "total" a kind of pressure, so the numbers must agree with the label.
    return label if any(_summarizes(cells, word in _SUMS) for cells in columns) else None


def _summarizes(cells: pl.Series, is_sum: bool) -> bool:
    if cells.dtype == pl.String:
        text = present_values(cells)
        cells = parse_numbers(text, proven_mark(text) or "point")
    if cells.dtype != pl.Float64 or cells[-1] is None:
        return False
    last, values = cells[-1], cells.head(-1).drop_nulls().drop_nans().to_numpy()
    with np.errstate(all="ignore"):
        # Other summary rows may lie in between.
        for above in (values[: len(values) - skipped] for skipped in range(_MOST_SUMMARY_ROWS)):
            if len(above) < 2 or np.ptp(above) == 0:
                continue
            if np.isclose(last, above.sum() if is_sum else above.mean(), rtol=2e-3, atol=0):
                return True
            # A chunk of a long file holds only part of the sum.
            if (
                is_sum
                and len(above) > _ROWS_ABOVE
                and abs(last) > abs(above.sum()) > 10 * np.abs(above).max()
            ):
                return True
    return False
