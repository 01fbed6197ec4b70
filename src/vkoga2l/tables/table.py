"""Reading a table from a file, whole or in chunks. The format is told by content, not by extension."""

import os
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.tables import limits
from vkoga2l.tables.cells import Table
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.paths import partition_values
from vkoga2l.tables.reading.arrays import table_of_arrays
from vkoga2l.tables.reading.decoding import TextFile
from vkoga2l.tables.reading.delimited import DelimitedFile
from vkoga2l.tables.reading.hdf5 import hdf5_arrays
from vkoga2l.tables.reading.json_files import is_json, read_json
from vkoga2l.tables.reading.matlab import matlab_arrays
from vkoga2l.tables.reading.numpy_files import folder_arrays, open_npz, read_npy
from vkoga2l.tables.reading.workbook import read_workbook
from vkoga2l.wording import first_line

__all__ = ["ReadOptions", "Table", "iter_table", "read_table"]

_SIGNATURES = {
    b"PAR1\x15": "Parquet",
    b"\x93NUMPY": "npy",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"\x89HDF\r\n\x1a\n": "HDF5",
    b"PK\x03\x04": "zip",
}
_MATLAB_VERSIONS = {b"\0\1IM": "MATLAB", b"\1\0MI": "MATLAB", b"\0\2IM": "HDF5"}
_WHOLE_READERS = {"npy": read_npy, "Excel": read_workbook}
_ARRAY_READERS = {"array folder": folder_arrays, "MATLAB": matlab_arrays}


def read_table(path: str | os.PathLike[str], options: ReadOptions, wanted: Sequence[str] = ()) -> Table:
    """All rows of a file. Among arrays of several lengths, the columns `wanted` show which are the table."""
    (table,) = _tables(os.fspath(path), options, wanted, in_chunks=False)
    return table


def iter_table(
    path: str | os.PathLike[str], options: ReadOptions, wanted: Sequence[str] = ()
) -> Iterator[Table]:
    """At least one chunk. Delimited text and Parquet files are streamed; other formats come whole."""
    return _tables(os.fspath(path), options, wanted, in_chunks=True)


def _tables(origin: str, options: ReadOptions, wanted: Sequence[str], in_chunks: bool) -> Iterator[Table]:
    try:
        with _rereadable(origin) as path:
            partition = partition_values([path])
            for table in _read(path, origin, options, wanted, in_chunks):
                for name, value in partition.items():
                    table.implied.setdefault(name, value.gather(np.zeros(len(table), dtype=np.int64)))
                yield table
    except OSError as error:
        raise InputError(f"cannot read {origin}: {error.strerror or first_line(error)}") from error


def _read(
    path: Path, origin: str, options: ReadOptions, wanted: Sequence[str], in_chunks: bool
) -> Iterator[Table]:
    kind = _format(path, origin)
    if kind == "text" and not is_json(text := TextFile(path, origin, options.encoding)):
        file = DelimitedFile(text, options)
        yield from file.chunks() if in_chunks else [file.whole()]
        return
    with _explaining_damage(origin, "JSON" if kind == "text" else kind):
        if kind == "text":
            yield read_json(text, options)
        elif kind == "npz":
            with open_npz(path) as stored:
                yield table_of_arrays(stored, origin, options, wanted)
        elif kind == "HDF5":
            yield table_of_arrays(hdf5_arrays(path, origin, wanted), origin, options, wanted)
        elif kind in _ARRAY_READERS:
            yield table_of_arrays(_ARRAY_READERS[kind](path, origin), origin, options, wanted)
        elif kind in _WHOLE_READERS:
            yield _WHOLE_READERS[kind](path, origin, options)
        else:
            # Imported late: pyarrow is slow to load, and only Parquet needs it.
            from vkoga2l.tables.reading.parquet import iter_parquet, read_parquet

            yield from (
                iter_parquet(path, origin, options) if in_chunks else [read_parquet(path, origin, options)]
            )


@contextmanager
def _rereadable(origin: str) -> Iterator[Path]:
    """Detection reads a file more than once, so a pipe, or `-` for standard input, is copied first."""
    path = Path(origin)
    if origin != "-" and (path.is_file() or path.is_dir()):
        yield path
        return
    if origin != "-" and (path.is_char_device() or path.is_block_device()):
        raise InputError(f"cannot read {origin}: it is a device, not a file")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "table")
        with (
            nullcontext(sys.stdin.buffer) if origin == "-" else path.open("rb") as pipe,
            copy.open("wb") as file,
        ):
            shutil.copyfileobj(pipe, file)
        yield copy


def _format(path: Path, origin: str) -> str:
    if path.is_dir():
        return "array folder"
    with path.open("rb") as file:
        start = file.read(128)
        if start[124:] in _MATLAB_VERSIONS:
            return _MATLAB_VERSIONS[start[124:]]
        file.seek(max(0, path.stat().st_size - 4))
        if start.startswith(b"PAR1") and file.read() == b"PAR1":
            return "Parquet"
    kind = next((name for signature, name in _SIGNATURES.items() if start.startswith(signature)), "text")
    if kind != "zip":
        return kind
    with _explaining_damage(origin, "Excel or npz"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    is_npz = any(member.filename.endswith(".npy") for member in members)
    ceiling = limits.MAX_UNPACKED_BYTES if is_npz else limits.MAX_WORKBOOK_BYTES
    if sum(member.file_size for member in members) > limits.unpacked_limit(path.stat().st_size, ceiling):
        raise limits.unpacks_too_far(origin, ceiling)
    if not is_npz and not any(member.filename.startswith(("xl/", "content.xml")) for member in members):
        raise InputError(f"{origin} is a zip archive, but not a workbook or an npz file; unpack it first")
    return "npz" if is_npz else "Excel"


@contextmanager
def _explaining_damage(origin: str, kind: str) -> Iterator[None]:
    """Each library fails on a damaged file in its own ways, and a Rust panic is not even an Exception."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        cause = first_line(error)
        if "allow_pickle" in cause or "Python objects" in cause:
            cause = "it holds pickled Python objects, which are never loaded; save arrays of numbers or text"
        raise InputError(f"cannot read {origin} as {kind}: {cause}") from error
