"""Which rows count, and how much: weights and exact copies."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from vkoga2l.data.copies import originals
from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Table
from vkoga2l.wording import counted, shown

CopiesRule = Literal["count", "once", "keep"]
_OUTCOMES = {
    "count": "They were counted: a row weighs as often as it occurs. If they are repeated by mistake, set "
    "rows.copies=once.",
    "once": "Each row counts once. If they are repeated trials, set rows.copies=count.",
    "keep": "Held-out errors may look too small; set rows.copies=count to hold a row out with its copies.",
}


def column_weights(table: Table, column: int) -> np.ndarray:
    weights = table.numbers(column, ", and data.weight must hold numbers")
    return _checked(weights, f"data.weight: column {shown(table.names[column])} of {table.origin}", table)


def array_weights(table: Table, given: Any) -> np.ndarray:
    try:
        weights = np.asarray(given).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError("sample_weight must hold numbers") from error
    if weights.shape not in ((), (len(table),)):
        raise InputError(
            f"X has {counted(len(table), 'row')}, but sample_weight has the shape {weights.shape}"
        )
    return _checked(np.broadcast_to(weights, len(table)), "sample_weight", table)


def _checked(weights: np.ndarray, origin: str, table: Table) -> np.ndarray:
    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        value = weights[bad.argmax()]
        raise InputError(
            f"{origin} has {'no value' if np.isnan(value) else f'{value:g}'} in row "
            f"{table.row_numbers[bad.argmax()]}, but a weight must be finite and at least 0"
        )
    if not weights.any():
        raise InputError(f"{origin} gives every row the weight zero")
    return weights


@dataclass(frozen=True)
class Tally:
    """The `rows` to go on with, and what each stands for. The other arrays cover all rows of the table."""

    rows: np.ndarray
    weights: np.ndarray | None
    originals: np.ndarray | None = None  # The row that each was merged into, if any copy was.
    counts: np.ndarray | None = None  # How many rows were merged into each, if copies are counted.

    @property
    def is_uneven(self) -> bool:
        """Whether some rows count more often than others."""
        return self.counts is not None and bool(np.ptp(self.counts[self.rows]))

    def counts_of(self, rows: np.ndarray) -> np.ndarray | None:
        """How many rows of the table each of `rows` stands for; None if no copy was counted."""
        return None if self.counts is None else self.counts[rows]

    def merged(self, values: np.ndarray) -> np.ndarray:
        """A column in which copies fill their original's gap (NaN) and, if they are counted, are averaged."""
        if self.originals is None:
            return values
        known, merged = ~np.isnan(values), values.copy()
        spare = known & ~known[self.originals]
        merged[self.originals[spare]] = values[spare]
        if self.counts is None:
            return merged
        # The mean of the differences leaves equal values exactly as they are.
        into = self.originals[known]
        differences = np.bincount(into, values[known] - merged[into], len(values))
        return merged + differences / np.bincount(into, minlength=len(values)).clip(1)


def tally_rows(
    table: Table,
    targets: Sequence[np.ndarray],
    inputs: Callable[[np.ndarray], Iterable[np.ndarray]],
    weights: np.ndarray | None,
    rule: CopiesRule,
) -> tuple[Tally, list[str]]:
    """Leave out the rows of weight zero, merge copies into their first row by `rule`, and give notices.

    `inputs` gives the columns that would be inputs for some rows. A merged row has the mean weight of its
    copies if they are counted, and else the largest, so that repeating a file changes no weight.
    """
    rows, notices = np.arange(len(table)), []
    if weights is not None:
        rows = rows[weights > 0]
        if len(rows) < len(table):
            notices.append(f"Left out {counted(len(table) - len(rows), 'row')} of weight zero.")
    distinct, example, sources = rows, "", np.arange(len(table))
    # Again after each find: without its copies, a column of text may turn out to hold identifiers.
    while (is_copy := (first := originals(targets, inputs(distinct), distinct)) != distinct).any():
        copy, source = table.row_name(distinct[is_copy][0]), table.row_name(first[is_copy][0])
        example = example or f"{copy} repeats {source}"
        sources[distinct] = first
        distinct, sources = distinct[~is_copy], sources[sources]
    if not example or (rule != "keep" and len(distinct) < 2):
        return Tally(rows, weights), notices
    count = len(rows) - len(distinct)
    notices.append(
        f"{count:,} of {len(rows):,} rows {'is an exact copy' if count == 1 else 'are exact copies'} "
        f"in all inputs and targets ({example}). {_OUTCOMES[rule]}"
    )
    if rule == "keep":
        return Tally(rows, weights), notices
    if rule == "once":
        if weights is not None:
            weights = weights.copy()
            np.maximum.at(weights, sources, weights.copy())
        return Tally(distinct, weights, sources), notices
    tally = Tally(distinct, None, sources, np.bincount(sources, minlength=len(table)).astype(np.float64))
    return replace(tally, weights=None if weights is None else tally.merged(weights)), notices
