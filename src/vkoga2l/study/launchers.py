"""Starting a run's supervisor: on this machine, or as a job of SLURM."""

import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from threading import Event, Lock
from typing import Any

from vkoga2l.errors import InputError
from vkoga2l.study.supervisor import supervise
from vkoga2l.wording import first_line

_POLL_SECONDS = 2.0


class Launcher:
    """Runs up to `parallel` supervisors at a time. `slurm` holds submitit's parameters, or is None."""

    def __init__(
        self,
        command: list[str],
        timeout: float | None,
        parallel: int,
        slurm: dict[str, Any] | None,
        logs: Path,
    ) -> None:
        self.command, self.timeout = command, timeout
        self._executor = None if slurm is None else _slurm_executor(slurm, timeout, logs)
        self._threads, self._stops, self._is_stopped, self._lock = (
            ThreadPoolExecutor(parallel),
            list[Callable](),
            Event(),
            Lock(),
        )

    def start(self, folder: Path) -> Future[str]:
        """The future gives the reason why the supervisor itself ended early, if it did."""
        return self._threads.submit(self._here if self._executor is None else self._as_job, folder)

    def close(self) -> None:
        """Stop the runs that are still going. They leave no record, and so are made again on resuming."""
        with self._lock:
            self._is_stopped.set()
            for stop in self._stops:
                with suppress(OSError, subprocess.SubprocessError):
                    stop()
        self._threads.shutdown(cancel_futures=True)

    def _here(self, folder: Path) -> str:
        words = [
            sys.executable,
            "-P",
            "-m",
            supervise.__module__,
            str(folder),
            str(self.timeout or 0),
            *self.command,
        ]
        with self._lock:
            if self._is_stopped.is_set():
                return ""
            # A session of its own, so that it outlives a driver that is killed.
            process = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                start_new_session=True,
            )
            self._stops.append(process.terminate)
        lines = process.communicate()[1].decode(errors="replace").splitlines()
        return lines[-1] if lines else f"exit code {process.returncode}"

    def _as_job(self, folder: Path) -> str:
        assert self._executor is not None
        with self._lock:
            if self._is_stopped.is_set():
                return ""
            try:
                job = self._executor.submit(supervise, folder, self.command, self.timeout)
            except (RuntimeError, subprocess.SubprocessError) as error:
                raise InputError(f"SLURM did not take a job: {first_line(error)}") from error
            self._stops.append(lambda: job.done() or job.cancel())
        while not (job.done() or self._is_stopped.wait(_POLL_SECONDS)):
            pass
        return f"the job {job.job_id} ended in the state {job.state}"


def _slurm_executor(parameters: dict[str, Any], timeout: float | None, logs: Path) -> Any:
    try:
        import submitit
    except ImportError as error:
        raise InputError("slurm needs submitit: install this project with its extra `slurm`") from error
    try:
        executor = submitit.AutoExecutor(logs, cluster="slurm")
        minutes = {"timeout_min": int(timeout / 60) + 2} if timeout else {}
        executor.update_parameters(**({"name": "vkoga2l"} | minutes | parameters))
    except (RuntimeError, NameError, AssertionError) as error:
        raise InputError(f"slurm: {' '.join(str(error).split())[:400]}") from error
    return executor
