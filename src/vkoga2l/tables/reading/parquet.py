"""Parquet files."""

from collections.abc import Iterator
from pathlib import Path

import polars as pl
import pyarrow.parquet as pq

from vkoga2l.tables import limits
from vkoga2l.tables.cells import Table
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.parsing.conventions import Conventions
from vkoga2l.tables.reading.frames import as_table

_CELLS_A_CHUNK = 1 << 19
_BUFFER_BYTES = 1 << 16


def read_parquet(path: Path, origin: str, options: ReadOptions) -> Table:
    with _open(path, origin) as file:
        shape = file.metadata.num_rows, file.metadata.num_columns
        limits.check_memory(
            8 * shape[0] * shape[1], f"the {shape[0]:,} rows of {origin}", "give data.path a part of it"
        )
        return as_table(pl.concat(_frames(file), rechunk=False), origin, options)


def iter_parquet(path: Path, origin: str, options: ReadOptions) -> Iterator[Table]:
    def tables() -> Iterator[Table]:
        with _open(path, origin) as file:
            yield from (as_table(frame, origin, options) for frame in _frames(file))

    conventions = Conventions(options, lambda: (table.columns for table in tables()))
    done, spare = 0, None
    for table in tables():
        spare = table.spare if spare is None else spare
        table.spare, table.conventions, table.row_numbers = spare, conventions, table.row_numbers + done
        done += len(table)
        yield table


def _open(path: Path, origin: str) -> pq.ParquetFile:
    # With a buffer, pages are read as needed and not a whole row group at once.
    file = pq.ParquetFile(path, buffer_size=_BUFFER_BYTES, pre_buffer=False)
    limits.check_columns(file.metadata.num_columns, origin)
    return file


def _frames(file: pq.ParquetFile) -> Iterator[pl.DataFrame]:
    """At least one frame, so that a file without rows still has its names."""
    if file.metadata.num_rows == 0:
        yield pl.DataFrame(file.schema_arrow.empty_table())
    for batch in file.iter_batches(max(256, _CELLS_A_CHUNK // max(1, file.metadata.num_columns))):
        batch.validate(full=True)
        yield pl.DataFrame(batch)
