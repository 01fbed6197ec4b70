"""Each rank reading only its share of a large Parquet table."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from vkoga2l.data.dataset import AS_GIVEN, Dataset, RowRules, load_table
from vkoga2l.data.schema import Schema
from vkoga2l.data.source import TableSource
from vkoga2l.tables.limits import MAX_CATEGORY_LEVELS
from vkoga2l.tables.parquet_runs import ParquetFiles

# A smaller table costs a rank little, and read whole it gives the model of a single process.
LEAST_SHARED_ROWS = 200_000
_PANEL_ROWS = 20_000


def shareable(source: TableSource) -> ParquetFiles | None:
    """These settings need to see all rows at once."""
    if source.join or source.group or source.gradients or source.max_train_rows:
        return None
    files = ParquetFiles.at(source.paths)
    return files if files and sum(files.counts) >= LEAST_SHARED_ROWS else None


def load_share(
    source: TableSource,
    files: ParquetFiles,
    seed: int,
    schema: Schema | None,
    rules: RowRules,
    rank: int,
    size: int,
    from_every_rank: Callable[[Any], list[Any]],
) -> Dataset:
    """The columns and categories come from a panel of rows that all ranks put together."""
    start, stop = (sum(files.counts) * share // size for share in (rank, rank + 1))
    frame, notices = files.rows(start, stop), []
    if schema is None:
        picked = _panel_rows(frame, files.starts - start)
        frames, positions = zip(*from_every_rank((frame[picked], picked + start)), strict=True)
        panel = files.table(pl.concat(frames), np.concatenate(positions), source.read)
        whole = replace(source, test_path=(), test_fraction=0.0)
        found = load_table(whole, seed, None, replace(AS_GIVEN, partial_targets=rules.partial_targets), panel)
        schema = found.schema
        notices = [notice for notice in found.notices if notice.startswith("Left out")] + found.warnings
    table = files.table(frame, np.arange(start, stop), source.read)
    dataset = load_table(source, seed + rank, schema, rules, table)
    if source.test_path:
        dataset.x_test, dataset.y_test = dataset.x_test[rank::size].copy(), dataset.y_test[rank::size].copy()
        if dataset.test_row_numbers is not None:
            dataset.test_row_numbers = dataset.test_row_numbers[rank::size]
    by_rank = from_every_rank(dataset.notices)
    common = [notice for notice in by_rank[0] if notice.startswith("Used ")]
    said = (
        f"Rank {n}: {notice}" for n, told in enumerate(by_rank) for notice in told if notice not in common
    )
    opening = f"Each of {size} ranks read its share of {sum(files.counts):,} rows."
    dataset.notices = [opening, *common, *notices, *said]
    dataset.is_share = True
    return dataset


def _panel_rows(frame: pl.DataFrame, file_starts: np.ndarray) -> np.ndarray:
    """Evenly spaced rows, the first of each file, and the first with each value of a possible category."""
    spaced = np.arange(0, len(frame), len(frame) // _PANEL_ROWS + 1)
    rows = [spaced, file_starts[(file_starts >= 0) & (file_starts < len(frame))]]
    for cells in frame:
        if not cells.dtype.is_nested() and cells.gather(spaced).n_unique() <= MAX_CATEGORY_LEVELS:
            rows.append(cells.arg_unique().head(MAX_CATEGORY_LEVELS + 1).cast(pl.Int64).to_numpy())
    return np.unique(np.concatenate(rows))
