"""Time reading a clean CSV file against polars' plain read, and measure the memory of loading it.

Usage: python benchmarks/reading.py [ROWS]
"""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from common import in_fresh_process, peak_megabytes, seconds

from vkoga2l.data.dataset import TableSource, load_table
from vkoga2l.tables.table import ReadOptions, iter_table, read_table

COLUMNS = 10
REPEATS = 5


def write_table(path: Path, rows: int) -> None:
    values = np.random.default_rng(0).normal(size=(rows, COLUMNS))
    pl.DataFrame(values, schema=[f"x{n}" for n in range(1, COLUMNS)] + ["y"]).write_csv(path)


def read_plainly(path: Path) -> None:
    pl.read_csv(path)


def read_numbers(path: Path) -> None:
    table = read_table(path, ReadOptions())
    for column in range(COLUMNS):
        table.numbers(column)


def load(path: Path) -> None:
    settings = {"path": path, "target": "y", "test_fraction": 0.2, "missing": "skip"}
    load_table(TableSource.from_mapping(settings), seed=0)


def stream(path: Path) -> None:
    for table in iter_table(path, ReadOptions()):
        table.numbers(0)


def megabytes(job: Callable[[Path], None], path: Path) -> float:
    job(path)
    return peak_megabytes()


def main(rows: int) -> None:
    jobs = {
        "polars.read_csv": read_plainly,
        "read and parse numbers": read_numbers,
        "the same, split and encoded": load,
        "read in chunks": stream,
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        write_table(path, rows)
        print(f"{rows:,} rows × {COLUMNS} columns, {path.stat().st_size / 1e6:.0f} MB; best of {REPEATS}")
        # The jobs take turns, so that a busy moment does not fall on one of them alone.
        best = np.min(
            [[seconds(partial(job, path)) for job in jobs.values()] for _ in range(REPEATS)], axis=0
        )
        for (name, job), taken in zip(jobs.items(), best, strict=True):
            peak = in_fresh_process(megabytes, job, path)
            print(f"{name:<28} {taken:6.2f} s  {taken / best[0]:5.2f} × plain  {peak:5.0f} MB peak")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000)
