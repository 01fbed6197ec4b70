"""The arrays of a MATLAB file up to version 7."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vkoga2l.tables import limits
from vkoga2l.tables.reading.arrays import StoredArrays, workspace_arrays

_MATRIX, _PACKED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_PLAIN_CLASSES = range(4, 16)  # text, sparse and numbers
_SPARSE = 5


def matlab_arrays(path: Path, origin: str) -> StoredArrays:
    """The arrays of numbers or text, also from within structs and cells."""
    # Imported late: only these files need it.
    from scipy.io.matlab import MatlabOpaque, loadmat, varmats_from_mat, whosmat

    content = memoryview(path.read_bytes())
    room = limits.unpacked_limit(len(content), limits.MAX_UNPACKED_BYTES)
    _check_elements(content[128:], "<" if content[126:128] == b"IM" else ">", room)
    # One by one, as scipy calls every object, such as a string or a table, "None", and fails to list it.
    with path.open("rb") as file:
        streams = [(name, stream) for name, stream in varmats_from_mat(file) if name]
    variables: dict[str, np.ndarray | None] = {}
    for name, stream in streams:
        if name != "None":
            cells = sum(np.prod(shape, dtype=float) for _, shape, kind in whosmat(stream) if kind != "sparse")
            limits.check_memory(8 * int(cells), f"the arrays of {origin}", "save fewer variables")
        value = loadmat(stream, spmatrix=False)[name]
        if isinstance(value, MatlabOpaque) and name == "None":
            name = value[0][0].decode(errors="replace")
        variables.update(_fields(name, value))
    return workspace_arrays(variables)


def dense(matrix: Any) -> np.ndarray | None:
    """A sparse matrix with its zeros, or None if it is too large to be columns of a table."""
    if matrix.shape[0] * matrix.shape[1] > limits.MAX_SPARSE_CELLS:
        return None
    matrix = matrix.tocsc()
    matrix.check_format(full_check=True)
    return matrix.toarray()


def cell_values(cells: list[Any], shape: tuple[int, ...]) -> np.ndarray | None:
    """An array of the cells' values, in which `[]` is missing. None unless each is a number or a text."""
    if not all(type(cell) is np.ndarray and cell.size < 2 and cell.dtype.kind in "fiubU" for cell in cells):
        return None
    values = [cell.item() if cell.size else None for cell in cells]
    is_mixed = None in values or any(isinstance(value, str) for value in values)
    return np.array(values, dtype=object if is_mixed else None).reshape(shape)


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
            count = 4 + (1 if flags & 0x800 else 0) + (2 if flags & 0xFF == _SPARSE else 0)
            if flags & 0xFF in _PLAIN_CLASSES and (len(parts) < count or not set(parts) <= _PLAIN_TYPES):
                raise ValueError("it is truncated or damaged")
        kinds.append(kind)
        position += 8 + size + (0 if kind == _PACKED else -size % 8)
    return kinds


def _fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray | None]]:
    """The arrays of a variable by their paths, with None for what is no array of numbers or text."""
    if hasattr(value, "tocsc"):
        yield name, dense(value)
    elif type(value) is not np.ndarray:
        yield name, None
    elif value.dtype.names:
        for key in value.dtype.names:
            yield from _fields(f"{name}/{key}", value[key].item() if value.size == 1 else value[key])
    else:
        yield name, cell_values(list(value.flat), value.shape) if value.dtype.kind == "O" else value
