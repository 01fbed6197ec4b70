"""Where the stages report. This one only remembers; a run also shows and writes it."""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from vkoga2l.numerics.greedy import Progress

STAGE_TITLES = {
    "few_rows": "Comparing kernels",
    "pilot": "Finding a start for A",
    "rippa": "Learning A",
    "deep": "Learning the deep layer",
    "greedy": "Choosing centers",
    "refine": "Refining",
    "least_squares": "Least squares",
    "gradients": "Fitting gradients",
    "nonlinear": "Learning hidden units",
}


class Monitor:
    def __init__(self) -> None:
        self.history: dict[str, dict[int, float]] = defaultdict(dict)
        self.matrices: list[list[list[float]]] = []  # A after each epoch, if it is small.
        self.seconds: dict[str, float] = defaultdict(float)
        self.notices: list[str] = []
        self._retries: set[str] = set()

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        """Record the values of some curves at `step`."""
        for tag, value in values.items():
            self.history[tag][step] = value

    def notice(self, text: str) -> None:
        """Record a sentence for the user."""
        self.notices.append(text)

    def retried(self, stage: str, added: float) -> None:
        """Report, once for each stage, that a factorization needed more regularization."""
        if added and stage not in self._retries:
            self._retries.add(stage)
            self.notice(
                f"{STAGE_TITLES[stage]}: a factorization failed and was retried with {added:.1e} more "
                "regularization. Repeated rows and very smooth kernels cause this. It is harmless "
                "if the reported error is small; otherwise raise greedy.regularization."
            )

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[Progress]:
        """Time a stage. It calls the yielded function with how much of `total` is done."""
        began = time.perf_counter()
        with self._progress(STAGE_TITLES[name], total) as progress:
            yield progress
        self.seconds[name] += time.perf_counter() - began

    @contextmanager
    def _progress(self, title: str, total: int) -> Iterator[Progress]:
        yield lambda done: None
