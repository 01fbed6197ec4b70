"""A run of rows out of Parquet files that are too large to read whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from vkoga2l.tables.cells import Table
from vkoga2l.tables.combining import with_file_columns
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.paths import all_files
from vkoga2l.tables.reading.frames import as_table


@dataclass(frozen=True)
class ParquetFiles:
    paths: Sequence[Path]  # as they were given
    files: list[Path]
    counts: list[int]

    @classmethod
    def at(cls, paths: Sequence[Path]) -> "ParquetFiles | None":
        """None unless all are readable Parquet files with the same columns."""
        files = all_files(paths)
        if not all(file.is_file() and _is_parquet(file) for file in files):
            return None
        import pyarrow.parquet as pq

        try:
            described = [pq.read_metadata(file) for file in files]
        except (OSError, ValueError):
            return None
        alike = all(metadata.schema.equals(described[0].schema) for metadata in described)
        return cls(paths, files, [metadata.num_rows for metadata in described]) if alike else None

    @property
    def starts(self) -> np.ndarray:
        """The position of each file's first row among all rows."""
        return np.cumsum([0, *self.counts[:-1]])

    def table(self, frame: pl.DataFrame, positions: np.ndarray, options: ReadOptions) -> Table:
        """The rows at `positions`, with the columns and row numbers that reading all files gives them."""
        file_of_row = np.searchsorted(self.starts, positions, side="right") - 1
        table = as_table(frame, str(self.paths[0]), options)
        table.row_numbers = positions - self.starts[file_of_row] + 1
        if len(self.paths) == 1 and self.files == list(self.paths):
            return table
        return with_file_columns(table, self.paths, self.files, file_of_row, options)

    def rows(self, start: int, stop: int) -> pl.DataFrame:
        """The rows from `start` up to `stop`, counted through all files."""
        import pyarrow.parquet as pq

        frames, first = [], 0
        for path in self.files:
            with pq.ParquetFile(path, buffer_size=1 << 16, pre_buffer=False) as file:
                for group in range(file.num_row_groups):
                    last = first + file.metadata.row_group(group).num_rows
                    # In batches, as one group may hold the whole table.
                    for batch in (
                        file.iter_batches(row_groups=[group]) if first < stop and start < last else ()
                    ):
                        if first < stop and start < first + len(batch):
                            batch.validate(full=True)
                            frames.append(pl.DataFrame(batch)[max(start - first, 0) : stop - first])
                        first += len(batch)
                    first = last
        return pl.concat(frames, rechunk=False)


def _is_parquet(file: Path) -> bool:
    with file.open("rb") as opened:
        return opened.read(4) == b"PAR1"
