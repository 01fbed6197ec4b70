"""The monitor of a run from the command line: progress bars, notes and loggers."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from lightning.pytorch.loggers import Logger
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bars

from vkoga2l.engine.monitor import Monitor
from vkoga2l.numerics.greedy import Progress
from vkoga2l.runs.loggers import Loggers


class Dashboard(Monitor):
    def __init__(self, loggers: list[Logger], progress: bool) -> None:
        super().__init__()
        self.loggers, self.progress = Loggers(loggers, self.notice), progress

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        super().scalars(values, step)
        self.loggers.scalars(values, step)

    def notice(self, text: str) -> None:
        super().notice(text)
        print(f"note: {text}", file=sys.stderr)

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
