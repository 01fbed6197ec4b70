"""MATLAB and HDF5 files, whose arrays are read like those of an npz archive."""

from collections.abc import Iterator
from pathlib import Path
from statistics import mode
from typing import Any

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.tables import limits
from vkoga2l.tables.cells import Table
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.reading.arrays import from_archive
from vkoga2l.wording import listed

_ADVICE = "save the columns as plain arrays, or write a CSV file"


def read_matlab(path: Path, origin: str, options: ReadOptions) -> Table:
    # Imported late: only these files need it.
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        cells = sum(int(np.prod(shape, dtype=float)) for _, shape, _ in whosmat(file))
        limits.check_memory(8 * cells, f"the arrays of {origin}", "save fewer variables")
        stored = loadmat(file)
    arrays = {
        name: array
        for key, value in stored.items()
        if not key.startswith("__") and key != "None"
        for name, array in _fields(key, value)
    }
    return _from_variables(arrays, origin, options)


def read_hdf5(path: Path, origin: str, options: ReadOptions) -> Table:
    try:
        import h5py
    except ImportError as error:
        raise InputError(
            f"{origin} is an HDF5 or MATLAB 7.3 file; install vkoga2l[hdf5], or in MATLAB save it with -v7"
        ) from error
    found: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        file.visititems(lambda name, item: found.update({name: item}))
        # Data kept in other files is not followed.
        found = {
            name: item
            for name, item in found.items()
            if isinstance(item, h5py.Dataset) and item.size and not (item.external or item.is_virtual)
            if name[0] != "#"
            and item.attrs.get("MATLAB_class") not in (b"char", b"cell", b"table", b"string")
        }
        limits.check_memory(sum(item.nbytes for item in found.values()), f"the arrays of {origin}", _ADVICE)
        # MATLAB stores the axes in reverse.
        arrays = {
            name: np.asarray(item[()]).T if "MATLAB_class" in item.attrs else np.asarray(item[()])
            for name, item in found.items()
        }
    return _from_variables(arrays, origin, options)


def _fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Arrays of numbers or text, also from within structs."""
    if type(value) is not np.ndarray:
        return
    if value.dtype.names:
        for key in value.dtype.names:
            yield from _fields(f"{name}/{key}", value[key].item() if value.size == 1 else value[key])
    elif value.dtype.kind != "O":
        yield name, value
    elif all(
        type(cell) is np.ndarray and cell.size == 1 and cell.dtype.kind in "fiubU" for cell in value.flat
    ):
        yield name, np.array([cell.item() for cell in value.flat]).reshape(value.shape)


def _from_variables(arrays: dict[str, np.ndarray], origin: str, options: ReadOptions) -> Table:
    """A workspace holds much besides the table, so arrays of another length are passed over."""
    for array in list(arrays.values()):
        if len(arrays) == 1 and array.dtype.names:
            arrays = {name: array[name] for name in array.dtype.names}
    short = [name.rpartition("/")[2] for name in arrays]
    names = short if len(set(short)) == len(short) else list(arrays)
    # A vector is stored as a matrix of one row or one column.
    arrays = {
        name: array.ravel() if array.ndim == 2 and 1 in array.shape else array
        for name, array in zip(names, arrays.values(), strict=True)
        if array.size > 1
    }
    if not arrays:
        raise InputError(
            f"{origin} holds no arrays of numbers, and MATLAB's tables cannot be read; {_ADVICE}"
        )
    if any(name.lower() == "x" and array.ndim > 1 for name, array in arrays.items()):
        return from_archive(arrays, origin, options)
    if sorted(map(str.lower, arrays)) == ["dy", "x", "y"] and "X" in arrays:
        return from_archive(
            {
                name: array.reshape(len(array), -1) if array.ndim < 2 else array
                for name, array in arrays.items()
            },
            origin,
            options,
        )
    rows = mode(sorted((len(array) for array in arrays.values()), reverse=True))
    kept = {name: array for name, array in arrays.items() if len(array) == rows and array.ndim < 3}
    table = from_archive(kept, origin, options)
    if others := [name for name in arrays if name not in kept]:
        table.notices.append(f"Ignored {listed(others)} of {origin}: not a column of {rows:,} rows.")
    return table
