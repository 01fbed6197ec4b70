"""Runs the solver once, in a run's folder, and records how it ended.

It is a process of its own, so a run that finishes after its driver was killed is still recorded. It holds
a lock on the folder, so a second supervisor waits for the first, and then has nothing to do.
"""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
from filelock import FileLock

from vkoga2l.files import write_atomically

INPUTS, RESULTS, LOG, EXIT = "inputs.csv", "results.csv", "solver.log", "exit.json"
_LOCK, _PROCESS = ".lock", ".process"
_FOLDER = "\x1f"


def supervise(folder: Path, command: list[str], timeout: float | None) -> None:
    """Write the reason for a failure, or an empty one, to exit.json, unless the supervisor is stopped."""
    with FileLock(folder / _LOCK):
        if (folder / EXIT).exists():
            return
        _end_orphan(folder / _PROCESS)
        (folder / RESULTS).unlink(missing_ok=True)
        began, reason = time.monotonic(), _solve(folder, command, timeout)
        write_atomically(folder / EXIT, json.dumps({"reason": reason, "seconds": time.monotonic() - began}))
        (folder / _PROCESS).unlink(missing_ok=True)


def _solve(folder: Path, command: list[str], timeout: float | None) -> str:
    words = [word.replace(_FOLDER, f"{folder}{os.sep}") for word in command]
    with (folder / LOG).open("wb") as log:
        try:
            solver = psutil.Popen(
                words, cwd=folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )
        except OSError as error:
            return f"the solver could not be started: {error.strerror}"
    try:
        with suppress(psutil.Error):
            (folder / _PROCESS).write_text(json.dumps([solver.pid, solver.create_time()]))
        code = int(solver.wait(timeout))
    except psutil.TimeoutExpired:
        _end(solver)
        return f"timeout: it ran for more than {timeout:g} s"
    except BaseException:
        _end(solver)
        raise
    return (
        ""
        if code == 0
        else f"the solver ended with exit code {code}"
        if code > 0
        else f"the solver was killed by signal {-code}"
    )


def marked(word: str) -> str:
    """A word of the solver's command, with a mark that no path holds in place of {inputs} and {results}."""
    return word.replace("{inputs}", _FOLDER + INPUTS).replace("{results}", _FOLDER + RESULTS)


def _end(solver: psutil.Process) -> None:
    """Kill it with its descendants, and with those of its group that have lost their parent."""
    family = [solver]
    with suppress(psutil.Error):
        family += solver.children(recursive=True)
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(solver.pid, signal.SIGKILL)
    for process in family:
        with suppress(psutil.Error):
            process.kill()


def _end_orphan(record: Path) -> None:
    """A solver whose supervisor was killed would write into the folder of its successor."""
    with suppress(OSError, ValueError, psutil.Error):
        number, created = json.loads(record.read_text())
        if (process := psutil.Process(number)).create_time() == created:
            _end(process)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    supervise(Path(sys.argv[1]), sys.argv[3:], float(sys.argv[2]) or None)
