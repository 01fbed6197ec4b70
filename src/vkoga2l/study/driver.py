"""`vkoga2l run`: a first design, and then fit, suggest and run, until the budget is spent."""

import os
import sys
from collections import Counter
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from pathlib import Path

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from vkoga2l.errors import InputError
from vkoga2l.files import write_atomically
from vkoga2l.reporting.study_report import StudyFindings, study_html
from vkoga2l.study.folder import MODEL, REPORT, TABLE, Run, StudyFolder
from vkoga2l.study.launchers import Launcher
from vkoga2l.study.study import Study
from vkoga2l.study.study_file import StudyFile
from vkoga2l.study.supervisor import EXIT, LOG
from vkoga2l.tables.combining import read_tables
from vkoga2l.tables.options import ReadOptions
from vkoga2l.wording import counted

# If so many runs have ended and all failed, the solver is likely set up wrongly.
_HOPELESS = 5
# By default the first design takes this share of the budget, within these numbers of runs for each input.
_FIRST_SHARE, _FIRST_PER_INPUT = 3 / 8, (2, 5)


class Driver:
    """Runs the study of a file that lies in `home`, and keeps it in `output`."""

    def __init__(self, file: StudyFile, home: Path, output: Path) -> None:
        if file.runs is None:
            raise InputError("the study needs a budget, as in `runs: 80`")
        self.file, self.home, self.budget, self.problem = file, home, file.runs, file.problem
        self.command, self.folder = file.command(home), StudyFolder(output, self.problem)
        self.study = self._new_study(file.seed)

    def run(self) -> None:
        """Go on from wherever an earlier call stopped, and end with the model and the report."""
        file, folder, existing = self.file, self.folder, self._existing_rows()
        launcher = Launcher(self.command, file.timeout, file.parallel, file.slurm, folder.path / "slurm")
        with (
            folder.opened(),
            closing(launcher),
            SummaryWriter(str(folder.path / "tensorboard")) as self.board,
        ):
            self._resume(existing)
            going = {
                launcher.start(folder.folder_of(run)): run
                for run in folder.runs.values()
                if run.targets is None
            }
            while True:
                self._check_hope(is_over=False)
                if (free := min(file.parallel - len(going), self.budget - self._made)) > 0:
                    runs = [folder.add(inputs) for inputs in self.study._ask(free)]
                    going |= {launcher.start(folder.folder_of(run)): run for run in runs}
                if not going:
                    break
                for future in sorted(
                    wait(going, return_when=FIRST_COMPLETED).done, key=lambda one: going[one].number
                ):
                    self._finish(going.pop(future), future)
            self._check_hope(is_over=True)
            self._conclude()

    @property
    def _made(self) -> int:
        """The runs that count against the budget."""
        return sum(not run.is_brought_in for run in self.folder.runs.values())

    def _new_study(self, seed: int) -> Study:
        least, most = (factor * len(self.problem.ranges) for factor in _FIRST_PER_INPUT)
        first = self.file.first_runs or min(
            self.budget, max(least + 2, min(most, round(_FIRST_SHARE * self.budget)))
        )
        return Study(*self.file.stated, seed=seed, first_runs=first, options=self.file.options)

    def _existing_rows(self) -> np.ndarray:
        paths = [self.file.existing] if isinstance(self.file.existing, str) else self.file.existing
        tables = [
            read_tables([self.home / os.path.expanduser(path)], ReadOptions(), self.problem.names)
            for path in paths
        ]
        for notice in (notice for table in tables for notice in table.notices):
            _say(f"note: {notice}")
        return np.vstack([np.empty((0, len(self.problem.names))), *map(self.problem.runs_in, tables)])

    def _resume(self, existing: np.ndarray) -> None:
        folder, inputs = self.folder, len(self.problem.ranges)
        if self._is_hopeless(is_over=self._made >= self.budget and len(folder.ended) == len(folder.runs)):
            # They tell of a solver that was set up wrongly, and would mark good designs as failing.
            _say(
                f"note: All runs so far had failed, so the study starts afresh. "
                f"They are in {folder.set_aside_all()}."
            )
        if attempts := len(list(folder.path.glob("set-aside-*"))):
            self.study = self._new_study(self.file.seed + attempts)
        held = Counter(tuple(run.inputs) for run in folder.ended)
        for row in existing:
            held[key := tuple(row[:inputs].tolist())] -= 1
            if held[key] < 0:
                folder.add(*np.split(row, [inputs]))
        for run in list(folder.runs.values()):
            if run.targets is None and (folder.folder_of(run) / EXIT).exists():
                folder.finish(run, "")
        self.study._tell(folder.rows)
        waiting = [run.inputs for run in folder.runs.values() if run.targets is None]
        self.study._running = np.array(waiting).reshape(-1, inputs)
        folder.write_table()
        if folder.runs:
            _say(f"Going on from {counted(len(folder.ended), 'run')}. {self._findings().best_sentence()}")

    def _finish(self, run: Run, future: Future[str]) -> None:
        fault = future.result()
        if self.file.slurm is None and not (self.folder.folder_of(run) / EXIT).exists():
            raise InputError(
                f"run {run.number} was stopped from outside ({fault}); give the same command to go on"
            )
        run = self.folder.finish(run, fault)
        self.study._tell(run.row[None])
        self.folder.write_table()
        findings, done = self._findings(), sum(not one.is_brought_in for one in self.folder.ended)
        outcome = f"failed: {run.reason}" if run.reason else f"gave {findings.results_text(run.row)}"
        _say(f"[{done}/{self.budget}] Run {run.number} {outcome}. {findings.best_sentence()}".rstrip())
        for tag, value in findings.scalars().items():
            self.board.add_scalar(f"study/{tag}", value, len(self.folder.ended))
        self.board.flush()

    def _is_hopeless(self, is_over: bool) -> bool:
        failed = [run for run in self.folder.ended if run.reason and not run.is_brought_in]
        return len(failed) == len(self.folder.ended) >= (1 if is_over else _HOPELESS)

    def _check_hope(self, is_over: bool) -> None:
        if self._is_hopeless(is_over):
            run = self.folder.ended[0]
            log, place = self.folder.end_of_log(run), self.folder.folder_of(run) / LOG
            raise InputError(
                f"the first {counted(len(self.folder.ended), 'run')} all failed, so the study stops. "
                f"Run {run.number} failed because {run.reason}. "
                + (f"{place} ends with: {log}. " if log else "")
                + "Fix the solver or the ranges, and give the same command again"
            )

    def _findings(self) -> StudyFindings:
        runs, rows = self.folder.ended, self.folder.rows
        numbers, reasons = np.array([run.number for run in runs], dtype=int), [run.reason for run in runs]
        return StudyFindings(
            self.problem.ranges,
            self.problem.schema,
            self.problem.aims,
            rows,
            self.problem.costs(rows),
            numbers,
            reasons,
        )

    def _conclude(self) -> None:
        findings, written = self._findings(), [TABLE, REPORT]
        if self._made < self.budget:
            _say(
                f"note: The ranges hold no more new designs, "
                f"so the study ends after {counted(self._made, 'run')}."
            )
        try:
            self.study.model.save(self.folder.path / MODEL)
            written.append(MODEL)
        except InputError as error:
            _say(f"warning: There is no model, since {error}.")
        write_atomically(self.folder.path / REPORT, study_html(findings, self.study._errors))
        print(*findings.summary(), f"In {self.folder.path}: {', '.join(written)}", sep="\n")


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
