"""NumPy files: an npz archive, one npy array, or a folder with X.npy and y.npy. Nothing is unpickled."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.tables.cells import Table
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.reading.arrays import StoredArrays, array_columns
from vkoga2l.tables.reading.frames import as_table, make_table


def folder_arrays(path: Path, origin: str) -> StoredArrays:
    """X.npy and y.npy of a folder."""
    files = [file for file in sorted(path.iterdir()) if file.suffix.lower() == ".npy" and file.name[0] != "."]
    arrays = {file.stem: _mapped(file) for file in files if file.stem.lower() in ("x", "y")}
    if "x" not in map(str.lower, arrays):
        raise InputError(f"{origin} is a folder without X.npy; give a file, or a folder with X.npy and y.npy")
    matrices = {name: array[:, None] if array.ndim == 1 else array for name, array in arrays.items()}
    return StoredArrays(matrices, [file.name for file in files if file.stem not in arrays])


class _LazyArchive(Mapping[str, np.ndarray]):
    """Loads an array when it is first asked for, as an unused one may be huge or hold objects."""

    def __init__(self, archive: Mapping[str, np.ndarray], names: list[str]) -> None:
        self._load, self._names = cache(archive.__getitem__), names

    def __getitem__(self, name: str) -> np.ndarray:
        return self._load(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


@contextmanager
def open_npz(path: Path) -> Iterator[StoredArrays]:
    """The arrays of an archive, for as long as it is open."""
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        members = archive.zip.namelist()
        names = [member.removesuffix(".npy") for member in members if member.endswith(".npy")]
        yield StoredArrays(_LazyArchive(archive, names), [m for m in members if not m.endswith(".npy")])


def read_npy(path: Path, origin: str, options: ReadOptions) -> Table:
    """One matrix, whose columns go by number, or a structured array."""
    array = _mapped(path)
    if array.dtype.names:
        return as_table(array, origin, options)
    columns = array_columns(array, origin)
    return make_table([""] * len(columns), columns, origin, options, named=False)


def _mapped(path: Path) -> np.ndarray:
    """Mapping the file proves that it is as large as its header says, before memory is asked for."""
    return np.asarray(np.lib.format.open_memmap(path, mode="r"))
