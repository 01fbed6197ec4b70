"""MATLAB and HDF5 files, whose arrays are read like those of an npz archive."""

import struct
import zlib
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
_MATRIX, _PACKED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_PLAIN_CLASSES = range(4, 16)  # text, sparse and numbers
_SPARSE = 5


def read_matlab(path: Path, origin: str, options: ReadOptions) -> Table:
    # Imported late: only these files need it.
    from scipy.io import loadmat, whosmat

    content = memoryview(path.read_bytes())
    room = limits.unpacked_limit(len(content), limits.MAX_UNPACKED_BYTES)
    _check_elements(content[128:], "<" if content[126:128] == b"IM" else ">", room)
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
            f"{origin} is an HDF5 or MATLAB 7.3 file; install the hdf5 extra, or in MATLAB save it with -v7"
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


def _check_elements(data: memoryview, order: str, room: int) -> list[int]:
    """The types of the elements. scipy trusts them, and a wrong one crashes the process."""
    kinds, position = [], 0
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        if is_small := kind >> 16:
            kind, size = kind & 0xFFFF, 0
        body = data[position + 8 : position + 8 + size]
        if len(body) < size or not (kind in _PLAIN_TYPES or (kind in (_MATRIX, _PACKED) and not is_small)):
            raise ValueError("it is truncated or damaged")
        if kind == _PACKED:
            _check_elements(memoryview(zlib.decompressobj().decompress(body, room)), order, room)
        elif kind == _MATRIX and size:
            parts, (flags,) = _check_elements(body, order, room), struct.unpack_from(order + "I", body, 8)
            # Flags, shape, name and values; also an imaginary part, and a sparse matrix's indices.
            count = 4 + bool(flags & 0x800) + 2 * (flags & 0xFF == _SPARSE)
            if flags & 0xFF in _PLAIN_CLASSES and (len(parts) < count or not set(parts) <= _PLAIN_TYPES):
                raise ValueError("it is truncated or damaged")
        kinds.append(kind)
        position += 8 + size + (0 if kind == _PACKED else -size % 8)
    return kinds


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
