"""A table from the named arrays of a file. Those that are no part of it are named in a notice."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from statistics import mode
from typing import NamedTuple

import numpy as np
import polars as pl

from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Jacobian, Table
from vkoga2l.tables.names import match_names, numbered, target_names
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.reading.frames import make_table, split_columns
from vkoga2l.wording import listed, shown

_ADVICE = "save the columns as plain arrays, or write a CSV file"


class StoredArrays(NamedTuple):
    """A file's arrays, which may load only when asked for, and the names of what else it holds."""

    arrays: Mapping[str, np.ndarray]
    unread: Sequence[str] = ()


def workspace_arrays(variables: Mapping[str, np.ndarray | None]) -> StoredArrays:
    """The variables of a MATLAB or HDF5 file, given by their paths, with None for what is no array."""
    arrays = {path: array for path, array in variables.items() if array is not None}
    short = [path.rpartition("/")[2] for path in arrays]
    names = short if len(set(short)) == len(short) else list(arrays)
    # A vector is stored as a matrix of one row or one column.
    kept = {
        name: array.ravel() if array.ndim == 2 and 1 in array.shape else array
        for name, array in zip(names, arrays.values(), strict=True)
        if array.size > 1
    }
    if sorted(map(str.lower, kept)) == ["dy", "x", "y"] and "X" in kept:
        kept = {name: array[:, None] if array.ndim < 2 else array for name, array in kept.items()}
    return StoredArrays(kept, [path for path, array in variables.items() if array is None or array.size < 2])


def table_of_arrays(stored: StoredArrays, origin: str, options: ReadOptions, wanted: Sequence[str]) -> Table:
    """A matrix X with its Y and dY, or else the arrays that are as long as the first of `wanted`.

    If `wanted` names none of them, the commonest length decides.
    """
    arrays, names = stored.arrays, list(stored.arrays)
    asked = [names[found] for found in match_names(wanted, names) if found is not None]
    pair = [name for name in names if name.lower() in ("x", "y")]
    has_matrix = any(name.lower() == "x" and arrays[name].ndim > 1 for name in pair)
    # In a workspace, X may also be a mesh that has nothing to do with the columns asked for.
    is_pair = has_matrix and set(asked) <= set(pair)
    if is_pair and asked and len(names) > 2:
        is_pair = len({arrays[name].shape[:1] for name in pair}) == 1
    used = pair if is_pair else _equally_long(arrays, asked)
    if not used:
        held = listed([*names, *stored.unread]) or "nothing"
        raise InputError(f"{origin} holds no arrays of numbers or text, but {held}; {_ADVICE}")
    table = _side_by_side({name: arrays[name] for name in used}, origin, options)
    for name in asked:
        if name in used and not is_pair and match_names([name], table.names) == [None]:
            raise InputError(
                f"{shown(name)} of {origin} is a matrix of shape {arrays[name].shape}, so name its columns "
                f"by number, as in {shown(name + '1')}; if it is a grid, save it with a row for each point"
            )
    derivatives = next((name for name in names if name.lower() == "dy"), None)
    # An extra of that name may hold anything, even objects.
    with suppress(ValueError):
        if is_pair and derivatives and table.default_targets and arrays[derivatives].dtype.kind in "fiu":
            inputs = table.names[: -len(table.default_targets)]
            table.jacobian = Jacobian(arrays[derivatives].astype(np.float64), inputs)
            used.append(derivatives)
    if others := [*(name for name in names if name not in used), *stored.unread]:
        reason = "the table is X and Y" if is_pair else f"not a plain column of {len(table):,} rows"
        for name, found in zip(wanted, match_names(wanted, others), strict=True):
            if found is not None and match_names([name], table.names) == [None]:
                raise InputError(f"cannot use {shown(others[found])} of {origin}: {reason}; {_ADVICE}")
        table.notices.append(f"Ignored {listed(others, most=40)} of {origin}: {reason}.")
    return table


def _equally_long(arrays: Mapping[str, np.ndarray], asked: list[str]) -> list[str]:
    lengths = {
        name: len(array)
        for name, array in arrays.items()
        if array.ndim in (1, 2) and array.dtype.kind not in "cV"
    }
    candidates = [lengths[name] for name in asked if name in lengths][:1] or lengths.values()
    rows = mode(sorted(candidates, reverse=True) or [0])
    return [name for name, length in lengths.items() if length == rows]


def _side_by_side(arrays: dict[str, np.ndarray], origin: str, options: ReadOptions) -> Table:
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    if len({len(array) for array in arrays.values()}) != 1:
        shapes = listed(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"{origin} must hold arrays with equally many rows, but it has {shapes}")
    is_pair = sorted(map(str.lower, arrays)) in (["x"], ["x", "y"])
    header: list[str] = []
    columns: list[pl.Series] = []
    targets: tuple[str, ...] = ()
    for name in sorted(arrays, key=str.lower) if is_pair else arrays:
        added = array_columns(arrays[name], f"{shown(name)} in {origin}")
        if name.lower() == "y":
            header += (targets := target_names(len(added)))
        elif is_pair:
            header += numbered("x", len(added))
        else:
            header += numbered(name, len(added)) if len(added) != 1 else [name]
        columns += added
    table = make_table(header, columns, origin, options, named=not is_pair)
    table.default_targets = targets if is_pair else ()
    return table


def array_columns(array: np.ndarray, origin: str) -> list[pl.Series]:
    """The columns of a matrix, or a vector as one column."""
    if array.ndim not in (1, 2) or array.dtype.kind == "V":
        raise InputError(
            f"{origin} must be a vector or a matrix of plain values, but its shape is {array.shape}"
        )
    matrix = array[:, None] if array.ndim == 1 else array
    return split_columns(np.array(matrix, order="F"), origin)[1]
