"""Running each supervisor as a job of SLURM, through submitit."""

import math
import os
import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from vkoga2l.errors import InputError
from vkoga2l.files import write_atomically
from vkoga2l.study.launchers import Ending
from vkoga2l.study.supervisor import exit_record, supervisor_words
from vkoga2l.wording import first_line

_JOB = ".job"
# Seconds between two looks at the runs' folders, and between two questions to the scheduler.
_FOLDER_SECONDS, _SCHEDULER_SECONDS = 0.5, 3.0
_GONE = "GONE"
_LOST = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "PREEMPTED", _GONE}
_LIMITS = {
    "TIMEOUT": "timeout: the job reached its time limit in SLURM, which `timeout` or `slurm_time` sets",
    "OUT_OF_MEMORY": "the job ran out of the memory that SLURM gave it, which `mem_gb` sets",
}
# Beyond the solver's timeout, a job gets these minutes to start and to write its record.
_SPARE_MINUTES = 2


class SlurmLauncher:
    """`parameters` are submitit's. The jobs' scripts and output go to `logs`."""

    def __init__(
        self, command: list[str], timeout: float | None, parameters: dict[str, Any], logs: Path
    ) -> None:
        try:
            import submitit
        except ImportError as error:
            raise InputError("slurm needs submitit: install this project with its extra `slurm`") from error
        self._command, self._timeout = command, timeout
        self._earlier_job: Callable[[str], Any] = partial(submitit.SlurmJob, logs)
        self._jobs: dict[Path, tuple[Any, str]] = {}
        self._looked_at = self._asked_at = time.monotonic()
        minutes = math.ceil(timeout / 60) + _SPARE_MINUTES if timeout else None
        try:
            self._executor = submitit.AutoExecutor(logs, cluster="slurm")
            self._executor.update_parameters(**({"name": "vkoga2l", "timeout_min": minutes} | parameters))
        except (RuntimeError, NameError, AssertionError) as error:
            raise InputError(f"slurm: {' '.join(str(error).split())[:400]}") from error
        # Without a time, submitit would ask for five minutes. This leaves it to the partition.
        self._executor._executor.parameters.setdefault("time", None)

    def start(self, folder: Path, token: str) -> None:
        """Submit a job, unless an earlier call has left one for this run."""
        with suppress(FileNotFoundError):
            number, _, earlier_token = (folder / _JOB).read_text().partition(" ")
            if earlier_token == token:
                self._jobs[folder] = self._earlier_job(number), token
                return
        try:
            job = self._executor.submit(
                _become, supervisor_words(folder, token, self._command, self._timeout)
            )
        except (RuntimeError, subprocess.SubprocessError) as error:
            raise OSError(f"SLURM did not take the job: {first_line(error)}") from error
        self._jobs[folder] = job, token
        write_atomically(folder / _JOB, f"{job.job_id} {token}")

    def ended(self) -> dict[Path, Ending]:
        if time.monotonic() - self._looked_at < _FOLDER_SECONDS:
            return {}
        endings = {}
        if time.monotonic() - self._asked_at > _SCHEDULER_SECONDS:
            endings, self._asked_at = self._ended_for_the_scheduler(), time.monotonic()
        for folder, (_, token) in self._jobs.items():
            # On NFS, listing a folder renews what this machine knows of its files.
            with suppress(OSError):
                os.listdir(folder)
            if exit_record(folder, token):
                endings[folder] = Ending("")
        for folder in endings:
            del self._jobs[folder]
            (folder / _JOB).unlink(missing_ok=True)
        self._looked_at = time.monotonic()
        return endings

    def stop(self) -> None:
        for job, _ in self._jobs.values():
            _cancel(job)

    def _ended_for_the_scheduler(self) -> dict[Path, Ending]:
        queue, endings = _queue(), {}
        for folder, (job, _) in self._jobs.items():
            state = _state(job, queue)
            if state in _LIMITS:
                endings[folder] = Ending(_LIMITS[state], is_over_limit=True)
            elif state in _LOST:
                # SLURM might requeue it, beside the job that is submitted in its place.
                if state in ("PREEMPTED", "NODE_FAIL"):
                    _cancel(job)
                lines = (job.stderr() or "").strip().splitlines()[-2:]
                endings[folder] = Ending(" ".join([f"the job {job.job_id} ended as {state}.", *lines]))
        return endings


def _become(words: list[str]) -> None:
    """In the job: replace this process by the supervisor, which drops submitit's handlers of signals."""
    if int(os.environ.get("SLURM_PROCID", 0)) > 0:
        return
    # submitit has SLURM send this before the time limit. It stays ignored in the solver too.
    signal.signal(signal.SIGUSR2, signal.SIG_IGN)
    os.execv(words[0], words)


def _queue() -> dict[str, str] | None:
    """The state of each job of this user that SLURM still lists, or None if it does not answer."""
    words = ["squeue", "--me", "--all", "--noheader", "--states=all", "--format=%i %T"]
    try:
        listing = subprocess.run(words, capture_output=True, text=True, timeout=60, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return None
    return {number: state for number, _, state in (line.partition(" ") for line in listing.splitlines())}


def _state(job: Any, queue: dict[str, str] | None) -> str:
    """The job's state from the `queue`, or else from the accounting, which not every cluster keeps."""
    if queue is not None and job.job_id in queue:
        return queue[job.job_id]
    state = job.state.split()[0]
    return _GONE if state == "UNKNOWN" and queue is not None else state


def _cancel(job: Any) -> None:
    with suppress(OSError, subprocess.SubprocessError):
        job.cancel(check=False)
