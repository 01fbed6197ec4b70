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
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.storage.file import write_model
from vkoga2l.problem.ranges import Range
from vkoga2l.reporting.calibration_report import calibration_html, summary_sentences
from vkoga2l.reporting.study_report import StudyFindings, study_html
from vkoga2l.study.findings import findings_of
from vkoga2l.study.folder import CALIBRATION, MODEL, REPORT, SAMPLES, TABLE, StudyFolder
from vkoga2l.study.planner import Planner
from vkoga2l.study.run import Run
from vkoga2l.tables.writing import write_csv
from vkoga2l.wording import counted, shown


class StudyProgress:
    """A context, in which the curves go to TensorBoard."""

    def __init__(self, folder: StudyFolder, budget: int) -> None:
        self._folder, self._budget = folder, budget
        self._warned: set[str] = set()
        self._lacking: set[str] = set()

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
        if run.reason:
            outcome = f"failed: {run.reason.rstrip('.')}"
        elif run.curve:
            outcome = f"gave a curve of {counted(len(run.curve), 'point')}"
        else:
            outcome = f"gave {findings.results_text(run.row)}"
        _say(f"[{done}/{self._budget}] Run {run.number} {outcome}. {findings.best_sentence()}".rstrip())
        self._warn_of_gaps(run)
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

    def conclude(self, planner: Planner, seed: int) -> None:
        """Write the model, the report and any calibration, and print the summary."""
        folder, findings, written = self._folder, self._findings(), [TABLE, REPORT]
        errors: dict[str, float] = {}
        if (made := sum(run.is_in_budget for run in folder.ended)) < self._budget:
            self.note(f"The ranges hold no more new designs, so the study ends after {counted(made, 'run')}.")
        for name in (SAMPLES, CALIBRATION) if planner.match else ():
            (folder.path / name).unlink(missing_ok=True)
        try:
            saved, errors = planner.fitted()
            write_model(saved, folder.path / MODEL)
            findings, written = self._findings(saved), [*written, MODEL]
        except Exception as error:
            # Whatever has gone wrong in the fit, the runs are still worth their report.
            self.warn(f"There is no model, since {error if isinstance(error, InputError) else repr(error)}.")
            (folder.path / MODEL).unlink(missing_ok=True)
        logs = {run.number: folder.end_of_log(run) for run in folder.ended if run.reason}
        write_atomically(folder.path / REPORT, study_html(replace(findings, log_ends=logs), errors))
        print(*findings.summary(), *findings.doubts, sep="\n")
        if planner.match and MODEL in written:
            found, measured = planner.match.calibrated(saved, seed)
            write_csv([found.samples], folder.path / SAMPLES)
            write_atomically(folder.path / CALIBRATION, calibration_html(found, saved, measured))
            print(*summary_sentences(found, measured), *found.notices, sep="\n")
            written += [SAMPLES, CALIBRATION]
        print(f"In {folder.path}: {', '.join(written)}")

    def _findings(self, saved: SavedModel | None = None) -> StudyFindings:
        folder, runs = self._folder, self._folder.ended
        numbers, reasons = np.array([run.number for run in runs], dtype=int), [run.reason for run in runs]
        return findings_of(folder.problem, folder.rows_of(runs), numbers, reasons, saved)

    def _warn_of_gaps(self, run: Run) -> None:
        """Say once for each target why a finished run lacks it."""
        if run.reason or None not in (run.targets or ()):
            return
        for name, remark in self._folder.reader.read(self._folder.folder_of(run), run.inputs).remarks.items():
            if name not in self._lacking:
                self._lacking.add(name)
                self.warn(f"Run {run.number} has no value of {shown(name)}: {remark.rstrip('.')}.")


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
