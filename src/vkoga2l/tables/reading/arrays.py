"""NumPy files: an npz archive, one npy array, or a folder with X.npy and y.npy. Nothing is unpickled."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np
import polars as pl

from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Jacobian, Table
from vkoga2l.tables.names import numbered, target_names
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.reading.frames import as_table, make_table, split_columns
from vkoga2l.wording import listed, shown


def read_folder(path: Path, origin: str, options: ReadOptions) -> Table:
    files = {file.stem: file for file in sorted(path.iterdir()) if file.name.lower() in ("x.npy", "y.npy")}
    if "x" not in map(str.lower, files):
        raise InputError(f"{origin} is a folder without X.npy; give a file, or a folder with X.npy and y.npy")
    return _from_arrays({name: _mapped(file) for name, file in files.items()}, origin, options)


def read_npy(path: Path, origin: str, options: ReadOptions) -> Table:
    array = _mapped(path)
    if array.dtype.names:
        return as_table(array, origin, options)
    columns = _columns(array, origin)
    return make_table([""] * len(columns), columns, origin, options, named=False)


def read_npz(path: Path, origin: str, options: ReadOptions) -> Table:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        return from_archive(archive, origin, options)


def from_archive(archive: Mapping[str, np.ndarray], origin: str, options: ReadOptions) -> Table:
    """Beside a matrix X, all but Y and dY are extras. Vectors called x and y are ordinary columns."""
    if not any(name.lower() == "x" and np.ndim(archive[name]) > 1 for name in archive):
        return _from_arrays({name: np.asarray(archive[name]) for name in archive}, origin, options)
    pair = {name: np.asarray(archive[name]) for name in archive if name.lower() in ("x", "y")}
    table = _from_arrays(pair, origin, options)
    name = next((name for name in archive if name.lower() == "dy"), None)
    # An extra of that name may hold anything, even objects.
    with suppress(ValueError):
        if name and table.default_targets and (values := np.asarray(archive[name])).dtype.kind in "fiu":
            table.jacobian = Jacobian(values.astype(np.float64), table.names[: -len(table.default_targets)])
    return table


def _from_arrays(arrays: dict[str, np.ndarray], origin: str, options: ReadOptions) -> Table:
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    if len({len(array) for array in arrays.values()}) != 1:
        shapes = listed(f"{name} {array.shape}" for name, array in arrays.items()) or "none"
        raise InputError(f"{origin} must hold arrays with equally many rows, but it has {shapes}")
    is_pair = sorted(map(str.lower, arrays)) in (["x"], ["x", "y"])
    header: list[str] = []
    columns: list[pl.Series] = []
    targets: tuple[str, ...] = ()
    for name in sorted(arrays, key=str.lower) if is_pair else arrays:
        own = _columns(arrays[name], f"{shown(name)} in {origin}")
        if name.lower() == "y":
            header += (targets := target_names(len(own)))
        elif is_pair:
            header += numbered("x", len(own))
        else:
            header += numbered(name, len(own)) if len(own) > 1 else [name]
        columns += own
    table = make_table(header, columns, origin, options, named=not is_pair)
    table.default_targets = targets if is_pair else ()
    return table


def _mapped(path: Path) -> np.ndarray:
    """Mapping the file proves that it is as large as its header says, before memory is asked for."""
    return np.asarray(np.lib.format.open_memmap(path, mode="r"))


def _columns(array: np.ndarray, origin: str) -> list[pl.Series]:
    if array.ndim not in (1, 2) or array.dtype.kind == "V":
        raise InputError(
            f"{origin} must be a vector or a matrix of plain values, but its shape is {array.shape}"
        )
    matrix = array[:, None] if array.ndim == 1 else array
    return split_columns(np.array(matrix, order="F"), origin)[1]
