"""Rows that agree exactly in every input and every target."""

from collections.abc import Iterable, Sequence

import numpy as np


def originals(targets: Sequence[np.ndarray], inputs: Iterable[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """For each of `rows`, the first of them that it equals, which is itself unless it is a copy.

    `inputs` is read only if some rows share their targets, and only those rows are compared.
    """
    first = rows.copy()
    hashes = _hashed(np.zeros(len(rows), np.uint64), targets, rows)
    ordered = np.sort(hashes)
    if not (ordered[1:] == ordered[:-1]).any():
        return first
    _, kinds, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    tied = np.flatnonzero(counts[kinds] > 1)
    columns = list(inputs)
    hashes = _hashed(hashes[tied], columns, rows[tied])
    _, starts, kinds = np.unique(hashes, return_index=True, return_inverse=True)
    later = starts[kinds] != np.arange(len(tied))
    copies, sources = tied[later], tied[starts[kinds[later]]]
    # Equal hashes prove nothing.
    equal = np.ones(len(copies), dtype=bool)
    for values in [*targets, *columns]:
        equal &= _bits(values[rows[copies]]) == _bits(values[rows[sources]])
    first[copies[equal]] = rows[sources[equal]]
    return first


def copied_from(x: np.ndarray, y: np.ndarray, x_other: np.ndarray, y_other: np.ndarray) -> np.ndarray:
    """Which of the other rows equal a row of x and y."""
    targets = [np.concatenate(pair) for pair in zip(y.T, y_other.T, strict=True)]
    inputs = (np.concatenate(pair) for pair in zip(x.T, x_other.T, strict=True))
    return originals(targets, inputs, np.arange(len(x) + len(x_other)))[len(x) :] < len(x)


def _hashed(hashes: np.ndarray, columns: Sequence[np.ndarray], rows: np.ndarray) -> np.ndarray:
    for values in columns:
        hashes ^= _bits(values[rows])
        # Round numbers differ only in their high bits, which a product alone would not spread.
        for _ in range(2):
            hashes ^= hashes >> np.uint64(32)
            hashes *= np.uint64(0x9E3779B97F4A7C15)
    return hashes


def _bits(values: np.ndarray) -> np.ndarray:
    """One pattern for 0 and -0, and one for all missing values."""
    return np.where(np.isfinite(values), values + 0.0, np.nan).view(np.uint64)
