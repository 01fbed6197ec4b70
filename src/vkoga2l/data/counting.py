"""Which rows count, and how much: weights and exact copies."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from vkoga2l.data.copies import originals
from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Table
from vkoga2l.wording import counted, shown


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


def rows_that_count(
    table: Table,
    targets: Sequence[np.ndarray],
    inputs: Callable[[np.ndarray], Iterable[np.ndarray]],
    weights: np.ndarray | None,
    drop_copies: bool,
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, list[str]]:
    """The rows to go on with, the weights of all rows, the row that stands for each, and notices.

    `inputs` gives the columns that would be inputs for some rows. The first of a set of copies stays,
    with their largest weight, so that repeating a file changes nothing.
    """
    rows, notices = np.arange(len(table)), []
    if weights is not None:
        rows, weights = rows[weights > 0], weights.copy()
        if len(rows) < len(table):
            notices.append(f"Left out {counted(len(table) - len(rows), 'row')} of weight zero.")
    distinct, example, every = rows, "", np.arange(len(table))
    sources = every.copy()
    # Again after each find: without its copies, a column of text may turn out to hold identifiers.
    while (is_copy := (first := originals(targets, inputs(distinct), distinct)) != distinct).any():
        copy, source = table.row_name(distinct[is_copy][0]), table.row_name(first[is_copy][0])
        example = example or f"{copy} repeats {source}"
        if weights is not None and drop_copies:
            np.maximum.at(weights, first[is_copy], weights[distinct[is_copy]])
        sources[distinct] = first
        distinct, sources = distinct[~is_copy], sources[sources]
    if not example:
        return rows, weights, every, notices
    count = len(rows) - len(distinct)
    found = (
        f"{count:,} of {len(rows):,} rows {'is an exact copy' if count == 1 else 'are exact copies'} "
        f"in all inputs and targets ({example})"
    )
    if not drop_copies:
        notices.append(
            f"{found}. Held-out errors may look too small; set rows.copies=once to count each row once."
        )
    elif len(distinct) > 1:
        return distinct, weights, sources, [*notices, f"{found}; each row counts once."]
    return rows, weights, every, notices
