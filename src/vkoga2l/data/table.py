"""Reading a table from a file, whole or in chunks."""

import os
from collections.abc import Iterator

import polars as pl

from vkoga2l.data.cells import Table
from vkoga2l.data.options import ReadOptions
from vkoga2l.data.reading.memory import as_table
from vkoga2l.errors import InputError

__all__ = ["ReadOptions", "Table", "iter_table", "read_table"]


def read_table(path: str | os.PathLike[str], options: ReadOptions) -> Table:
    name = os.fspath(path)
    if not os.path.isfile(name):
        raise InputError(f"cannot read {name}: no such file")
    frame = pl.read_parquet(name) if name.endswith(".parquet") else pl.read_csv(name, infer_schema=False)
    return as_table(frame, name, options)


def iter_table(path: str | os.PathLike[str], options: ReadOptions) -> Iterator[Table]:
    yield read_table(path, options)
