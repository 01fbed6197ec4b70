"""A multi-run: each job's outcome is recorded in its folder, and the sweep ends with a summary."""

import math
import sys
import traceback
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from vkoga2l.commands.failures import explain, is_expected
from vkoga2l.jobs.overwriting import check_job_file
from vkoga2l.reporting.experiments import EXPERIMENTS, write_experiment
from vkoga2l.reporting.sweep import SweepJob, read_jobs, write_summary


def run_sweep_job(
    execute: Callable[[], None], folder: Path, choices: dict[str, str], swept: dict[str, float | str]
) -> float:
    """Returns what a search minimizes: the validation error, never the test error."""
    check_job_file(folder)
    job = SweepJob(folder, choices, "it did not finish", swept)
    job.record()
    print(f"\n{folder.name}", flush=True)
    try:
        execute()
        job = replace(job, error=None)
    except Exception as error:  # One job's failure must not cost the others.
        if not is_expected(error):
            traceback.print_exc()
        job = replace(job, error=explain(error) or repr(error))
        print(f"error: {job.error}", file=sys.stderr)
    job.record()
    return job.metrics.get("val/nmse", math.inf)


def summarize(folder: Path, experiment: str | None) -> int:
    """Returns the number of failed jobs."""
    if jobs := read_jobs(folder):
        print(f"\n{write_summary(jobs, folder)}")
        if experiment in EXPERIMENTS:
            print(write_experiment(experiment, jobs, folder))
        print(f"The tables and plots are in {folder}")
    return sum(job.error is not None for job in jobs)
