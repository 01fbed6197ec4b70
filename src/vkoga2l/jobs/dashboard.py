"""The monitor of a run from the command line: progress bars, notes and loggers."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from lightning.pytorch.loggers import Logger

from vkoga2l.engine.monitor import Monitor
from vkoga2l.jobs.loggers import Loggers
from vkoga2l.jobs.progress import progress_bar
from vkoga2l.numerics.greedy import Progress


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
        with progress_bar(title, total, self.progress) as advance:
            yield advance
