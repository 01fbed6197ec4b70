"""What the benchmarks share: data, timing, memory and tables."""

import json
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np


def seconds(job: Callable[[], Any], repeats: int = 1) -> float:
    """The shortest wall time of `repeats` calls."""
    taken = []
    for _ in range(repeats):
        start = time.perf_counter()
        job()
        taken.append(time.perf_counter() - start)
    return min(taken)


def peak_megabytes() -> float:
    """This process's peak memory, on Linux. Unlike ru_maxrss, it is not inherited from the parent."""
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(peak[1]) * 1024 / 1e6 if peak else float("nan")


def in_fresh_process(job: Callable[..., Any], *arguments: Any) -> Any:
    """The result of `job`, run in a new process so that its peak memory is measured alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        return fresh.submit(job, *arguments).result()


def measured_with(source: Path, script: str, *arguments: str) -> Any:
    """The JSON that a `script` prints when it runs on one thread, with the package in the folder `source`."""
    environment = os.environ | {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, script, *arguments]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def synthetic(rows: int, inputs: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A smooth function of all inputs, with a little noise."""
    generator = np.random.default_rng(seed)
    x = generator.uniform(-1, 1, (rows, inputs))
    return x, np.sin(2 * x + np.roll(x, 1, 1)).sum(1) + 0.05 * generator.normal(size=rows)


def real_data(folder: Path, name: str, seed: int) -> Any:
    """The split that `train.py seed=...` makes of <name>.parquet, whose targets are its last columns."""
    import polars as pl

    from vkoga2l.data.dataset import RowRules, TableSource, load_table
    from vkoga2l.settings.loading import settings_for_arrays

    path = folder / f"{name}.parquet"
    targets = list(pl.read_parquet_schema(path))[-2 if name in ("energy", "naval") else -1 :]
    source = {"path": path, "target": targets, "test_fraction": 0.2, "missing": "skip"}
    rules = RowRules.of(settings_for_arrays("auto", {})[0])
    return load_table(TableSource.from_mapping(source), seed, rules=rules)


def nmse(predicted: np.ndarray, true: np.ndarray) -> float:
    """The mean squared error over each target's variance."""
    return float(np.mean((predicted.reshape(true.shape) - true) ** 2 / true.var(0)))


def file_bytes(model: Any) -> int:
    """The size of the model's file."""
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model"))
        return Path(folder, "model").stat().st_size


def show(title: str, header: list[str], rows: list[list[Any]]) -> None:
    """Print a Markdown table, with three digits for each float."""
    from vkoga2l.reporting.sweep import markdown_table
    from vkoga2l.wording import significant

    cells = [[significant(cell) if isinstance(cell, float) else cell for cell in row] for row in rows]
    print(f"\n{title}\n\n{markdown_table(header, cells)}", flush=True)
