"""Runs the solver in a run's folder, and records how it ended.

It is a process of its own, so a run that finishes after its driver was killed is still recorded. It holds
a lock on the folder, so a second supervisor waits for the first, and then has nothing to do. If it is
stopped, or cannot write, it leaves no record, and the run is made again.
"""

import json
import os
import signal
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from filelock import FileLock

from vkoga2l.errors import InputError
from vkoga2l.files import write_atomically

RUN, INPUTS, RESULTS, LOG, EXIT = "run.json", "inputs.csv", "results.csv", "solver.log", "exit.json"
_LOCK, _CLAIM = ".lock", ".claim"
# It lists the other files that results are read from, which an earlier attempt may have left.
OUTPUTS = ".outputs"
RESERVED = (RUN, INPUTS, RESULTS, LOG, EXIT, OUTPUTS, _LOCK, _CLAIM)
_FOLDER = "\x1f"
# Every process that a solver starts inherits this variable, even one that detaches itself.
_MARKER = "VKOGA2L_RUN"
_POLL_SECONDS = 0.2
# How long a signal that has reached the solver may take to reach its supervisor.
_SIGNAL_SECONDS = 0.5
# SIGHUP, SIGINT, SIGKILL and SIGTERM, as Python reports them, and as a shell does.
_KILLED = {code for number in (1, 2, 9, 15) for code in (-number, 128 + number)}
# A log that passes the first size is cut to its two ends, each of the second size.
_MOST_LOG_BYTES, _KEPT_LOG_BYTES = 2**24, 2**22


def supervisor_words(folder: Path, token: str, command: list[str], timeout: float | None) -> list[str]:
    """The command that supervises one run."""
    return [sys.executable, "-P", "-m", __name__, str(folder), token, str(timeout or 0), *command]


def marked(word: str) -> str:
    """A word of the solver's command, with a mark that no path holds in place of {inputs} and {results}."""
    return word.replace("{inputs}", _FOLDER + INPUTS).replace("{results}", _FOLDER + RESULTS)


def exit_record(folder: Path, token: str) -> dict[str, Any] | None:
    """How the solver ended for the run with this `token`. None if it has not, or the record is damaged."""
    try:
        record = json.loads((folder / EXIT).read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    is_whole = isinstance(record, dict) and isinstance(record.get("reason"), str)
    return record if is_whole and record.get("token", "") == token else None


class _Stopped(Exception):
    """The run must end without a record."""


class _Supervisor:
    """It works in the run's folder by relative paths, which stay right if the study's folder is moved."""

    def __init__(self, folder: Path, token: str, command: list[str], timeout: float | None) -> None:
        self.folder, self.token, self.timeout = folder, token, timeout
        self.words = [word.replace(_FOLDER, f"{folder}{os.sep}") for word in command]
        # Runs of study format 1 have no token.
        self.marker = token or str(folder)
        # It is also the record of a success for a full disk, since renaming it takes no space.
        self.claim = json.dumps({"token": token, "reason": "", "is_disk_full": True, "by": uuid.uuid4().hex})
        self.is_stopped = False
        self.solver: subprocess.Popen | None = None

    def run(self) -> None:
        os.chdir(self.folder)
        with FileLock(_LOCK):
            if exit_record(Path(), self.token) or _token_in(Path()) != self.token:
                return
            signal.signal(signal.SIGTERM, self._stop)
            write_atomically(_CLAIM, self.claim)
            code, reason, seconds = self._attempt()
            if code in _KILLED:
                # Only a second kill is the design's doing, as when it needs too much memory.
                code, reason, seconds = self._attempt()
            self._record(reason, seconds)

    def _stop(self, number: int, frame: object) -> None:
        """Handle SIGTERM. It raises nothing, so that a run that has just finished is still recorded."""
        self.is_stopped = True
        if self.solver and self.solver.returncode is None:
            kill_all(process_family(self.solver.pid))

    def _attempt(self) -> tuple[int | None, str, float]:
        """The solver's exit code, the reason if it failed, and its seconds."""
        self._end_marked_processes()
        outputs = json.loads(Path(OUTPUTS).read_bytes()) if Path(OUTPUTS).exists() else []
        for name in (RESULTS, LOG, *outputs):
            Path(name).unlink(missing_ok=True)
        self.started_at, began = time.time(), time.monotonic()
        with open(LOG, "ab") as log:
            try:
                self.solver = solver = subprocess.Popen(
                    self.words,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env=os.environ | {_MARKER: self.marker},
                    start_new_session=True,
                )
            except OSError as error:
                return None, f"the solver could not be started: {error.strerror}", 0.0
        try:
            code = self._wait(solver, began)
        finally:
            self._end(solver)
        seconds = time.monotonic() - began
        # SLURM signals a job's innermost process first, and a script may then go on to a clean exit.
        is_job = "SLURM_JOB_ID" in os.environ
        if is_job or code in _KILLED:
            time.sleep(_SIGNAL_SECONDS)
        if self.is_stopped and (is_job or code != 0):
            raise _Stopped("it was stopped from outside")
        return code, self._reason(code), seconds

    def _wait(self, solver: subprocess.Popen, began: float) -> int | None:
        """The solver's exit code, or None after the timeout."""
        while not self.timeout or time.monotonic() - began < self.timeout:
            with suppress(subprocess.TimeoutExpired):
                return solver.wait(_POLL_SECONDS)
            if self.is_stopped:
                raise _Stopped("it was stopped from outside")
            if self._is_superseded():
                raise _Stopped("its folder was deleted, or is used by another run")
            _shorten_log()
        return solver.poll()

    def _reason(self, code: int | None) -> str:
        if code is None:
            return f"timeout: it ran for more than {self.timeout:g} s"
        if code < 0:
            return f"the solver was killed by signal {-code}"
        return f"the solver ended with exit code {code}" if code else ""

    def _is_superseded(self) -> bool:
        """Whether the solver would write into a folder that is no longer this run's, or this supervisor's."""
        try:
            # Where locks are local to a node, a second supervisor gets in, and the later one goes on.
            is_claimed = Path(_CLAIM).read_text() == self.claim
            return not is_claimed or _token_in(self.folder) not in (None, self.token)
        except FileNotFoundError:
            return not Path(RUN).exists()
        except OSError:
            return False

    def _record(self, reason: str, seconds: float) -> None:
        _shorten_log()
        results = Path(RESULTS)
        if _token_in(self.folder) != self.token and (reason or not results.exists()):
            raise _Stopped("its folder was moved while the solver ran")
        record = {"token": self.token, "reason": reason, "seconds": seconds, "started_at": self.started_at}
        try:
            write_atomically(EXIT, json.dumps(record))
        except InputError:
            # A full disk may be what made the solver fail, or may have cut its results short.
            if reason or not results.exists() or not results.read_bytes().endswith(b"\n"):
                raise
            Path(_CLAIM).replace(EXIT)
        Path(_CLAIM).unlink(missing_ok=True)

    def _end(self, solver: subprocess.Popen) -> None:
        """Kill the solver, and all that it has started."""
        family = process_family(solver.pid) if solver.poll() is None else []
        if hasattr(os, "killpg"):
            with suppress(OSError):
                os.killpg(solver.pid, signal.SIGKILL)
        kill_all(family)
        self._end_marked_processes()

    def _end_marked_processes(self) -> None:
        """Kill this run's processes that have lost their parent, also under an earlier supervisor."""
        found = psutil.process_iter(["environ"])
        kill_all([one for one in found if (one.info["environ"] or {}).get(_MARKER) == self.marker])


def process_family(number: int) -> list[psutil.Process]:
    """The process with this number, and its descendants."""
    try:
        process = psutil.Process(number)
        return [process, *process.children(recursive=True)]
    except psutil.Error:
        return []


def kill_all(processes: list[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()


def _token_in(folder: Path) -> str | None:
    """That of the run in `folder`, or None if there is none."""
    try:
        return json.loads((folder / RUN).read_bytes()).get("token", "")
    except (FileNotFoundError, ValueError):
        return None


def _shorten_log() -> None:
    """Cut the middle out of a long log. The solver appends to it, so it goes on at the new end."""
    with suppress(OSError):
        if os.path.getsize(LOG) > _MOST_LOG_BYTES:
            with open(LOG, "rb+") as log:
                log.seek(-_KEPT_LOG_BYTES, os.SEEK_END)
                end = log.read(_KEPT_LOG_BYTES)
                log.truncate(_KEPT_LOG_BYTES)
            with open(LOG, "ab") as log:
                log.write(b"\n[The middle of this log is left out.]\n" + end)


if __name__ == "__main__":
    try:
        _Supervisor(Path(sys.argv[1]), sys.argv[2], sys.argv[4:], float(sys.argv[3]) or None).run()
    except (_Stopped, InputError, OSError) as error:
        sys.exit(str(error))
