"""Selection and least squares on one rank and on two, at one thread each, on 1,000,000 rows.

Usage: python benchmarks/ranks.py
"""

import json
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import torch
from common import in_fresh_process, peak_megabytes, seconds, show, synthetic

from vkoga2l.engine.ranks import launch
from vkoga2l.numerics.block_greedy import select_in_blocks
from vkoga2l.numerics.greedy import CenterSet, Rule, select_exactly
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.least_squares import NewtonBasis, NormalEquations
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.loading import compose_for_arrays
from vkoga2l.settings.trainer import TrainerSettings

ROWS, CENTERS, EXACT_CENTERS, KERNEL = 1_000_000, 500, 200, Kernel("matern", 2)


def measure(result: Path, runtime: Any) -> None:
    x, y = map(torch.from_numpy, synthetic(ROWS, 10))
    rows = Rows.share_of(x, y[:, None], runtime.world, runtime.device)

    def start() -> CenterSet:
        return CenterSet.through(KERNEL, 1e-3, rows.x[:0], rows.y[:0])

    def select_and_fit() -> None:
        centers = select_in_blocks(start(), rows, Rule(1), CENTERS, block_size=64, candidates=1024).centers
        NormalEquations.over(NewtonBasis(KERNEL, centers), [rows]).solve(1e-3)

    runtime.world.from_first(None)  # Start together.
    both = seconds(select_and_fit)
    # Forget the peak of making the data.
    Path("/proc/self/clear_refs").write_text("5")
    before = peak_megabytes()
    exact = seconds(lambda: select_exactly(start(), rows, Rule(1), EXACT_CENTERS))
    if runtime.world.rank == 0:
        result.write_text(json.dumps([both, exact, peak_megabytes() - before]))


def on(ranks: int) -> list[float]:
    options = {"trainer.devices": ranks, "trainer.threads": 1, "trainer.accelerator": "cpu"}
    with tempfile.TemporaryDirectory() as scratch:
        result = Path(scratch, "result.json")
        launch(partial(measure, result), TrainerSettings(**compose_for_arrays("auto", options)["trainer"]))
        return json.loads(result.read_text())


if __name__ == "__main__":
    names = [
        f"block selection and least squares, {CENTERS} centers, s",
        f"exact pass, {EXACT_CENTERS} centers, s",
        "its memory on each rank, MB",
    ]
    results = zip(names, in_fresh_process(on, 1), on(2), strict=True)
    show(
        "Ranks", ["", "one", "two", "one / two"], [[name, one, two, one / two] for name, one, two in results]
    )
