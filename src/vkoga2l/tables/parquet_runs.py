"""A run of rows out of Parquet files that are too large to read whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from vkoga2l.tables.combining import matching_files


@dataclass(frozen=True)
class ParquetFiles:
    files: list[Path]
    counts: list[int]

    @classmethod
    def at(cls, paths: Sequence[Path]) -> "ParquetFiles | None":
        """None unless all are readable Parquet files with the same columns."""
        files = list(dict.fromkeys(file for path in paths for file in matching_files(path)))
        if not all(file.is_file() and _is_parquet(file) for file in files):
            return None
        import pyarrow.parquet as pq

        try:
            described = [pq.read_metadata(file) for file in files]
        except (OSError, ValueError):
            return None
        alike = all(own.schema.equals(described[0].schema) for own in described)
        return cls(files, [own.num_rows for own in described]) if alike else None

    def rows(self, start: int, stop: int) -> pl.DataFrame:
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
