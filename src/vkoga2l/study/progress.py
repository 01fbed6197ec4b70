"""What `vkoga2l run` shows and writes as it goes: its lines, runs.csv, curves, model and report."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from vkoga2l.errors import InputError
from vkoga2l.files import write_atomically
from vkoga2l.problem.ranges import Range
from vkoga2l.reporting.study_report import BestEstimate, StudyFindings, study_html
from vkoga2l.study.doubts import doubts_about
from vkoga2l.study.folder import MODEL, REPORT, TABLE, StudyFolder
from vkoga2l.study.planner import Planner
from vkoga2l.study.run import Run
from vkoga2l.wording import counted


class StudyProgress:
    """A context, in which the curves go to TensorBoard."""

    def __init__(self, folder: StudyFolder, budget: int) -> None:
        self._folder, self._budget = folder, budget
        self._warned: set[str] = set()

    def __enter__(self) -> None:
        self._board = SummaryWriter(str(self._folder.path / "tensorboard"))

    def __exit__(self, *error: object) -> None:
        self._board.close()

    def note(self, sentence: str) -> None:
        _say(f"note: {sentence}")

    def warn(self, sentence: str) -> None:
        """Give a warning, unless it has been given."""
        if sentence not in self._warned:
            self._warned.add(sentence)
            _say(f"warning: {sentence}")

    @contextmanager
    def showing_warnings(self) -> Iterator[None]:
        """Turn the Python warnings of the block into lines."""
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            yield
        for warning in caught:
            self.warn(str(warning.message))

    def begin(self, stated: Sequence[Range]) -> None:
        """Show the ranges as they were understood."""
        ranges = self._folder.problem.ranges
        _say("\n".join(["The inputs:", *(f"  {bound.name}: {bound.in_words}" for bound in ranges)]))
        if [bound.name for bound in stated] != [bound.name for bound in ranges]:
            self.note("The solver gets them in this order, with which the study began.")

    def resumed(self) -> None:
        self.write_table()
        if self._folder.runs:
            findings = self._findings()
            _say(f"Going on from {counted(len(findings.rows), 'run')}. {findings.best_sentence()}".rstrip())
            for sentence in findings.doubts:
                self.warn(sentence)

    def ended(self, run: Run) -> None:
        if run.is_control:
            self.note(f"The repeat of run {run.control_of} {'failed' if run.reason else 'worked'}.")
            return
        self.write_table()
        findings, done = self._findings(), sum(one.is_in_budget for one in self._folder.ended)
        outcome = f"failed: {run.reason}" if run.reason else f"gave {findings.results_text(run.row)}"
        _say(f"[{done}/{self._budget}] Run {run.number} {outcome}. {findings.best_sentence()}".rstrip())
        for sentence in findings.doubts:
            self.warn(sentence)
        for tag, value in findings.scalars().items():
            self._board.add_scalar(f"study/{tag}", value, len(findings.rows))
        self._board.flush()

    def write_table(self) -> None:
        """The table is derived from the runs, so the study can go on while it cannot be written."""
        try:
            copy = self._folder.write_table()
        except (InputError, OSError) as error:
            self.warn(f"{TABLE} is out of date: {error}.")
            return
        if copy:
            self.warn(
                f"Your changes to {TABLE} were not taken, and are kept in {copy}. To correct a run, change "
                "results.csv in its folder. To drop it, delete that folder. To add runs, use `existing`."
            )

    def conclude(self, planner: Planner) -> None:
        """Write the model and the report, and print the summary."""
        folder, findings, written, errors = self._folder, self._findings(), [TABLE, REPORT], {}
        if (made := sum(run.is_in_budget for run in folder.ended)) < self._budget:
            self.note(f"The ranges hold no more new designs, so the study ends after {counted(made, 'run')}.")
        try:
            planner.study.model.save(folder.path / MODEL)
            written, errors = [*written, MODEL], planner.study.errors
            findings = replace(findings, estimate=_best_estimate(planner))
        except Exception as error:
            # Whatever has gone wrong in the fit, the runs are still worth their report.
            self.warn(f"There is no model, since {error if isinstance(error, InputError) else repr(error)}.")
            (folder.path / MODEL).unlink(missing_ok=True)
        write_atomically(folder.path / REPORT, study_html(findings, errors))
        print(*findings.summary(), *findings.doubts, f"In {folder.path}: {', '.join(written)}", sep="\n")

    def _findings(self) -> StudyFindings:
        problem, runs = self._folder.problem, self._folder.ended
        rows, numbers = self._folder.rows_of(runs), np.array([run.number for run in runs], dtype=int)
        return StudyFindings(
            problem.ranges,
            problem.schema,
            problem.aims,
            rows,
            problem.costs(rows),
            numbers,
            [run.reason for run in runs],
            doubts_about(problem, rows, numbers),
        )


def _best_estimate(planner: Planner) -> BestEstimate | None:
    if (found := planner.study.recommended) is None:
        return None
    # The study was told the runs as they ended, and the findings hold them by their numbers.
    numbers = planner.told_numbers
    index = sorted(numbers).index(numbers[found.index])
    return BestEstimate(index, found.estimate, found.interval, found.estimate_at_best)


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
