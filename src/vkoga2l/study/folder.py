"""A study's folder. Each run's own folder is the record of that run; all else is derived from those."""

import csv
import io
import json
import shutil
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from vkoga2l.compat.study_folders import restarts_in, upgraded_run
from vkoga2l.errors import InputError
from vkoga2l.files import ensure_writable, write_atomically
from vkoga2l.problem.problem import Problem
from vkoga2l.study.curves import points_of
from vkoga2l.study.description import FORMAT_VERSION, StudyDescription
from vkoga2l.study.patterns import OutputPattern, end_of
from vkoga2l.study.results import ResultsReader, digest_of
from vkoga2l.study.run import Run, State
from vkoga2l.study.supervisor import INPUTS, LOG, OUTPUTS, RESULTS, RUN
from vkoga2l.study.templates import InputTemplate, write_templates
from vkoga2l.tables.names import distinct_names
from vkoga2l.tables.writing import write_csv
from vkoga2l.wording import listed

STUDY, TABLE, MODEL, REPORT = "study.json", "runs.csv", "model.safetensors", "report.html"
SAMPLES, CALIBRATION = "samples.csv", "calibration.html"
_RUNS, _CONTROLS = "runs", "controls"


class StudyFolder:
    """`problem` is the stated one, with its columns in the order that the folder has."""

    def __init__(self, path: Path, problem: Problem, patterns: Mapping[str, OutputPattern]) -> None:
        self.path, self.problem, self._patterns = path.absolute(), problem, patterns
        self.description = StudyDescription.of(problem)
        self.runs: dict[int, Run] = {}

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Take the folder for one driver, and read its runs. Another study's folder is refused."""
        is_new = not (self.path / STUDY).exists()
        if is_new and (
            taken := [name for name in (TABLE, MODEL, REPORT, _RUNS) if (self.path / name).exists()]
        ):
            raise InputError(f"{self.path} holds {listed(taken)}, but no study; choose another folder")
        ensure_writable(self.path)
        try:
            lock = FileLock(self.path / ".lock").acquire(timeout=0)
        except Timeout as error:
            raise InputError(f"another `vkoga2l run` is already working in {self.path}") from error
        with lock:
            if (self.path / STUDY).exists():
                self._read()
            self.save_description()
            yield

    @property
    def reader(self) -> ResultsReader:
        return ResultsReader(self.problem, self._patterns)

    @property
    def ended(self) -> list[Run]:
        """The finished and failed runs other than controls, in the order of their numbers."""
        return [run for run in self.runs.values() if run.state != State.PENDING and not run.is_control]

    def in_state(self, state: State) -> list[Run]:
        return [run for run in self.runs.values() if run.state == state]

    def rows_of(self, runs: Sequence[Run]) -> np.ndarray:
        """(runs, inputs + targets), for runs that have ended."""
        return np.array([run.row for run in runs]).reshape(-1, len(self.problem.names))

    def folder_of(self, run: Run) -> Path:
        return self.path / (_CONTROLS if run.is_control else _RUNS) / f"{run.number:04}"

    def add(self, inputs: Sequence[float], **fields: Any) -> Run:
        """Give a new run its number and its folder."""
        self.description.last_number += 1
        self.save_description()
        run = Run(self.description.last_number, [float(value) for value in inputs], **fields)
        ensure_writable(self.folder_of(run))
        columns, text = self.problem.as_columns(np.array([run.inputs])), io.StringIO()
        # Not write_csv, which would guard a category such as -x against spreadsheets.
        csv.writer(text, lineterminator="\n").writerows(
            [columns, [cells[0].item() for cells in columns.values()]]
        )
        write_atomically(self.folder_of(run) / INPUTS, text.getvalue())
        return self.save(run)

    def save(self, run: Run) -> Run:
        write_atomically(self.folder_of(run) / RUN, json.dumps(asdict(run)))
        self.runs[run.number] = run
        return run

    def prepare(self, run: Run, templates: Sequence[InputTemplate]) -> Path:
        """Fill in the templates for an attempt at this run, and return its folder."""
        path = self.folder_of(run)
        write_templates(templates, self.problem.ranges, run.inputs, path)
        if self._patterns:
            write_atomically(path / OUTPUTS, json.dumps([one.file for one in self._patterns.values()]))
        return path

    def save_description(self) -> None:
        self.description.write(self.path / STUDY)

    def set_aside(self, runs: Sequence[Run]) -> Path:
        """Move these runs out of the study, to the folder that is returned."""
        ensure_writable(aside := self.path / f"set-aside-{uuid.uuid4().hex[:6]}")
        for run in runs:
            self.folder_of(run).rename(aside / self.folder_of(run).name)
            del self.runs[run.number]
        return aside

    def end_of_log(self, run: Run) -> str:
        """The last lines that the solver printed."""
        return end_of(self.folder_of(run) / LOG)

    def write_table(self) -> Path | None:
        """Write runs.csv. If a user has changed it, their version is kept, at the path that is returned."""
        runs = self.ended
        rows, positions = self.rows_of(runs), np.arange(len(runs))
        if self.problem.along:
            rows, positions = points_of(self.problem, runs, np.full(1, np.nan))
        inputs, results = np.hsplit(rows, [len(self.problem.ranges)])
        columns = self.problem.as_columns(inputs)
        columns |= zip(self.problem.result_names, results.T, strict=True)
        more = {
            "run": np.array([run.number for run in runs], dtype=int),
            "status": np.array([run.state.value for run in runs], dtype=str),
            "reason": np.array([run.reason for run in runs], dtype=str),
            "seconds": np.array([run.seconds for run in runs], dtype=float).round(3),
        }
        names = distinct_names([*columns, *more])
        table, copy = self.path / TABLE, None
        if (found := digest_of(table)) not in ("", self.description.table_digest):
            shutil.copyfile(table, copy := self.path / f"runs-edited-{found[:6]}.csv")
        write_csv(
            [
                dict(
                    zip(
                        names,
                        [*columns.values(), *(cells[positions] for cells in more.values())],
                        strict=True,
                    )
                )
            ],
            table,
        )
        self.description.table_digest = digest_of(table)
        self.save_description()
        if copy and found == self.description.table_digest:
            copy.unlink()
            return None
        return copy

    def _read(self) -> None:
        self.description = described = StudyDescription.read(self.path / STUDY)
        self.problem = described.continued(self.problem, self.path / TABLE)
        if described.format_version == 1:
            described.format_version, described.restarts = FORMAT_VERSION, restarts_in(self.path)
        folders = [path for name in (_RUNS, _CONTROLS) for path in self.path.glob(f"{name}/*")]
        numbers = [int(path.name) for path in folders if path.name.isdecimal()]
        described.last_number = max([described.last_number, *numbers])
        found = [self._read_run(path) for path in folders if path.name.isdecimal() and (path / RUN).exists()]
        self.runs = {run.number: run for run in sorted(found, key=lambda run: run.number)}
        if described.along != self.problem.along and self.in_state(State.FINISHED):
            raise InputError(
                f"the runs in {self.path} are no curves; leave out `along`, or choose another folder"
            )
        described.along = self.problem.along

    def _read_run(self, folder: Path) -> Run:
        try:
            stored = json.loads((folder / RUN).read_text())
            run = Run(**upgraded_run(stored, folder, digest_of(folder / RESULTS)))
            is_whole = run.targets is None or len(run.row) >= len(run.inputs) + len(self.description.targets)
            if is_whole and len(run.inputs) == len(self.problem.ranges) and self.folder_of(run) == folder:
                return run
        except (ValueError, TypeError):
            pass
        raise InputError(f"{folder / RUN} is damaged; delete its folder to go on without that run")
