"""Starting a run's supervisor, and finding out when it has ended. `slurm.py` does the same with jobs."""

import subprocess
from pathlib import Path
from typing import NamedTuple, Protocol

from vkoga2l.study.supervisor import kill_all, process_family, supervisor_words


class Ending(NamedTuple):
    """Why a supervisor ended. It matters only if the supervisor has left no record."""

    reason: str
    is_over_limit: bool = False  # The run needed more time or memory than it was given, so it has failed.


class Launcher(Protocol):
    def start(self, folder: Path, token: str) -> None:
        """Start the supervisor of the run in `folder`. An OSError means that this may work later."""

    def ended(self) -> dict[Path, Ending]:
        """The runs that have ended since the last call, by their folders. It does not wait."""

    def stop(self) -> None:
        """Stop the runs that are going on. They leave no record."""


class LocalLauncher:
    """Runs each supervisor as a process on this machine."""

    def __init__(self, command: list[str], timeout: float | None) -> None:
        self._command, self._timeout = command, timeout
        self._processes: dict[Path, subprocess.Popen] = {}

    def start(self, folder: Path, token: str) -> None:
        # A session of its own, so that it outlives a driver that is killed.
        self._processes[folder] = subprocess.Popen(
            supervisor_words(folder, token, self._command, self._timeout),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )

    def ended(self) -> dict[Path, Ending]:
        endings = {}
        for folder in [folder for folder, process in self._processes.items() if process.poll() is not None]:
            process = self._processes.pop(folder)
            lines = process.communicate()[1].decode(errors="replace").splitlines()
            unexplained = "it was stopped from outside" if process.returncode else ""
            endings[folder] = Ending(lines[-1] if lines else unexplained)
        return endings

    def stop(self) -> None:
        # On Windows a supervisor that is terminated cannot end its solver.
        families = [member for one in self._processes.values() for member in process_family(one.pid)]
        for process in self._processes.values():
            process.terminate()
        for process in self._processes.values():
            process.communicate()
        kill_all(families)
