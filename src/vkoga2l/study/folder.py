"""A study's folder. Each run's own folder is the record of that run; all else is derived from those."""

import csv
import io
import json
import math
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from vkoga2l.errors import InputError
from vkoga2l.files import ensure_writable, write_atomically
from vkoga2l.study.problem import Problem
from vkoga2l.study.supervisor import EXIT, INPUTS, LOG, RESULTS
from vkoga2l.tables.combining import read_tables
from vkoga2l.tables.names import distinct_names
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.writing import write_csv
from vkoga2l.wording import counted, listed

FORMAT_VERSION = 1
STUDY, TABLE, MODEL, REPORT = "study.json", "runs.csv", "model.safetensors", "report.html"
_RUN = "run.json"
_LOG_BYTES = 600


@dataclass(frozen=True)
class Run:
    """What run.json holds. The numbers are those of a Problem's rows, with null for a missing result."""

    number: int
    inputs: list[float]
    targets: list[float | None] | None = None  # None until it has ended.
    reason: str = ""  # Why it failed.
    seconds: float | None = None
    is_brought_in: bool = False

    @property
    def row(self) -> np.ndarray:
        """(inputs + targets,), for a run that has ended."""
        return np.array([*self.inputs, *(self.targets or ())], dtype=float)


class StudyFolder:
    def __init__(self, path: Path, problem: Problem) -> None:
        self.path, self.problem = path.absolute(), problem
        self.runs: dict[int, Run] = {}

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Take the folder for one driver, and read its runs. Another study's folder is refused."""
        is_new = not (self.path / STUDY).exists()
        if is_new and (
            taken := [name for name in (TABLE, MODEL, REPORT, "runs") if (self.path / name).exists()]
        ):
            raise InputError(f"{self.path} holds {listed(taken)}, but no study; choose another folder")
        ensure_writable(self.path)
        try:
            lock = FileLock(self.path / ".lock").acquire(timeout=0)
        except Timeout as error:
            raise InputError(f"another `vkoga2l run` is already working in {self.path}") from error
        with lock:
            self._check_or_describe()
            found = (self._read(path) for path in self.path.glob(f"runs/*/{_RUN}"))
            self.runs = {run.number: run for run in sorted(found, key=lambda run: run.number)}
            yield

    @property
    def ended(self) -> list[Run]:
        """In the order of their numbers."""
        return [run for run in self.runs.values() if run.targets is not None]

    @property
    def rows(self) -> np.ndarray:
        """(runs that have ended, inputs + targets)"""
        return np.array([run.row for run in self.ended]).reshape(-1, len(self.problem.names))

    def folder_of(self, run: Run) -> Path:
        return self.path / "runs" / f"{run.number:04}"

    def add(self, inputs: np.ndarray, results: np.ndarray | None = None) -> Run:
        """Give a run its folder: one to be made, or with `results` one that is brought in."""
        run = Run(max(self.runs, default=0) + 1, inputs.tolist(), is_brought_in=results is not None)
        ensure_writable(self.folder_of(run))
        columns, text = self.problem.as_columns(inputs[None]), io.StringIO()
        # Not write_csv, which would guard a category such as -x against spreadsheets.
        csv.writer(text, lineterminator="\n").writerows(
            [columns, [cells[0].item() for cells in columns.values()]]
        )
        write_atomically(self.folder_of(run) / INPUTS, text.getvalue())
        return self._saved(run if results is None else _with_results(run, results, "it has no results"))

    def finish(self, run: Run, fault: str) -> Run:
        """Record how a run ended. `fault` is the reason if its supervisor has recorded nothing."""
        folder, results = self.folder_of(run), np.full(len(self.problem.schema.targets), np.nan)
        has_ended = (folder / EXIT).exists()
        ending: dict = json.loads((folder / EXIT).read_text()) if has_ended else {"reason": fault}
        if not (reason := ending["reason"]):
            try:
                results, reason = self._results(folder / RESULTS), "the solver left all results empty"
            except (InputError, OSError) as error:
                reason = f"unreadable results: {error}".replace(f"{folder}/", "")
        return self._saved(_with_results(replace(run, seconds=ending.get("seconds")), results, reason))

    def end_of_log(self, run: Run) -> str:
        """The last lines that the solver printed."""
        if not (path := self.folder_of(run) / LOG).exists():
            return ""
        with path.open("rb") as log:
            log.seek(max(0, path.stat().st_size - _LOG_BYTES))
            return "".join(
                char if char.isprintable() else " " for char in log.read().decode(errors="replace")
            ).strip()

    def set_aside_all(self) -> Path:
        """Move the runs out of the study, to the folder that is returned."""
        self.runs = {}
        return (self.path / "runs").rename(self.path / f"set-aside-{uuid.uuid4().hex[:6]}")

    def write_table(self) -> None:
        """runs.csv: each run that has ended, with its number, how long it took, and why it failed."""
        runs, columns = self.ended, self.problem.as_columns(self.rows)
        more = {
            "run": np.array([run.number for run in runs], dtype=int),
            "status": np.array(["failed" if run.reason else "finished" for run in runs], dtype=str),
            "reason": np.array([run.reason for run in runs], dtype=str),
            "seconds": np.array([run.seconds for run in runs], dtype=float).round(3),
        }
        names = distinct_names([*columns, *more])
        write_csv([dict(zip(names, [*columns.values(), *more.values()], strict=True))], self.path / TABLE)

    def _results(self, path: Path) -> np.ndarray:
        if not path.exists():
            raise InputError(f"the solver did not write {RESULTS}")
        table = read_tables([path], ReadOptions(), self.problem.schema.targets)
        if len(table) != 1:
            raise InputError(f"{RESULTS} has {counted(len(table), 'row')}, and needs one")
        return self.problem.results_in(table)[0]

    def _saved(self, run: Run) -> Run:
        write_atomically(self.folder_of(run) / _RUN, json.dumps(asdict(run)))
        self.runs[run.number] = run
        return run

    def _read(self, path: Path) -> Run:
        try:
            run = Run(**json.loads(path.read_text()))
            if len(run.row) == (len(self.problem.ranges) if run.targets is None else len(self.problem.names)):
                return run
        except (ValueError, TypeError):
            pass
        raise InputError(f"{path} is damaged; delete its folder to go on without that run")

    def _check_or_describe(self) -> None:
        inputs = [
            {key: value for key, value in asdict(bound).items() if value} for bound in self.problem.ranges
        ]
        described = json.dumps(
            {"format_version": FORMAT_VERSION, "inputs": inputs, "targets": self.problem.schema.targets}
        )
        if not (path := self.path / STUDY).exists():
            write_atomically(path, described)
        try:
            stored, stated = json.loads(path.read_text()), json.loads(described)
            version, changed = (
                stored["format_version"],
                [key for key in ("inputs", "targets") if stored[key] != stated[key]],
            )
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(f"{path} is not the record of a study; choose another folder") from error
        if version != FORMAT_VERSION:
            raise InputError(f"{self.path} has study format {version}; upgrade vkoga2l to go on with it")
        if changed:
            raise InputError(
                f"the {' and '.join(changed)} have changed since the study in {self.path} began. "
                f"Choose another folder, and bring in its runs with `existing: {self.path / TABLE}`"
            )


def _with_results(run: Run, results: np.ndarray, reason_if_none: str) -> Run:
    targets = [None if math.isnan(value) else value for value in results.tolist()]
    return replace(run, targets=targets, reason=reason_if_none * bool(np.isnan(results).all()))
