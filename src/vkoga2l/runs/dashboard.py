"""The monitor of a run from the command line: progress bars and TensorBoard."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars

from vkoga2l.engine.monitor import Monitor
from vkoga2l.numerics.greedy import Progress


class Dashboard(Monitor):
    def __init__(self, folder: Path, progress: bool) -> None:
        super().__init__()
        self.progress = progress
        self.logger = TensorBoardLogger(folder, name="", version="", default_hp_metric=False, max_queue=1000)

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        super().scalars(values, step)
        self.logger.log_metrics(values, step)

    def notice(self, text: str) -> None:
        super().notice(text)
        print(f"note: {text}", file=sys.stderr)

    def image(self, tag: str, pixels: np.ndarray) -> None:
        self.logger.experiment.add_image(tag, pixels, dataformats="HWC")

    def hyperparameters(self, config: dict[str, Any], metrics: dict[str, float]) -> None:
        """Call once, at the end: the HParams tab shows only the metrics that the first call names."""
        self.logger.log_hyperparams(config, metrics)

    def close(self) -> None:
        self.logger.experiment.close()

    @contextmanager
    def _progress(self, title: str, total: int) -> Iterator[Progress]:
        columns = (
            TextColumn("{task.description:<24}"),
            BarColumn(24),
            MofNCompleteColumn(),
            TimeElapsedColumn(),
        )
        with Bars(
            *columns, console=Console(stderr=True), disable=not self.progress, refresh_per_second=4
        ) as bars:
            task = bars.add_task(title, total=total)
            yield lambda done: bars.update(task, completed=done)
            # A stage may end early.
            bars.update(task, total=bars.tasks[0].completed)
