"""A multi-run: each job's outcome is recorded in its folder, and the sweep ends with a summary."""

import math
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from vkoga2l.commands.failures import EXPECTED, explain
from vkoga2l.errors import InputError


class SweepStart(Callback):
    """Notes where a sweep writes. The summary is made outside Hydra, which would swallow its errors."""

    started: ClassVar[list[tuple[Path, str | None]]] = []

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        from vkoga2l.reporting.sweep import JOB_FILE

        folder = Path(config.hydra.sweep.dir)
        for earlier in folder.glob(f"*/{JOB_FILE}"):
            earlier.unlink()
        self.started.append((folder, config.hydra.runtime.choices.experiment))


def run_sweep_job(execute: Callable[[], None], folder: Path, choices: dict[str, str]) -> float:
    """Returns what a search minimizes: the validation error, never the test error."""
    from vkoga2l.reporting.sweep import SweepJob

    job = SweepJob(folder, choices, "it did not finish")
    job.record()
    print(f"\n{folder.name}", flush=True)
    try:
        execute()
        job = replace(job, error=None)
    except Exception as error:  # One job's failure must not cost the others.
        if not isinstance(error, EXPECTED):
            traceback.print_exc()
        job = replace(job, error=explain(error) or repr(error))
        print(f"error: {job.error}", file=sys.stderr)
    job.record()
    return job.metrics.get("val/nmse", math.inf)


@contextmanager
def summarizing() -> Iterator[None]:
    """Summarize the sweep that Hydra runs inside, if any, also when it is cut short."""
    SweepStart.started.clear()
    try:
        yield
    finally:
        failures = [_summarize(folder, experiment) for folder, experiment in SweepStart.started]
    if any(failures):
        raise InputError(f"{sum(failures)} of the sweep's jobs failed; summary.csv says why")


def _summarize(folder: Path, experiment: str | None) -> int:
    from vkoga2l.reporting.experiments import EXPERIMENTS, write_experiment
    from vkoga2l.reporting.sweep import read_jobs, write_summary

    if jobs := read_jobs(folder):
        print(f"\n{write_summary(jobs, folder)}")
        if experiment in EXPERIMENTS:
            print(write_experiment(experiment, jobs, folder))
        print(f"The tables and plots are in {folder}")
    return sum(job.error is not None for job in jobs)
