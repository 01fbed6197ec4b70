"""`vkoga2l run`: a first design, and then fit, suggest and run, until the budget is spent."""

import os
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.study import life_cycle, outages
from vkoga2l.study.corrections import take_corrections
from vkoga2l.study.folder import StudyFolder
from vkoga2l.study.launchers import Ending, Launcher, LocalLauncher
from vkoga2l.study.planner import Planner
from vkoga2l.study.progress import StudyProgress
from vkoga2l.study.run import Run, State
from vkoga2l.study.slurm import SlurmLauncher
from vkoga2l.study.study_file import StudyFile, as_list
from vkoga2l.study.supervisor import INPUTS, LOG
from vkoga2l.study.templates import unused_inputs
from vkoga2l.tables.combining import read_tables
from vkoga2l.tables.options import ReadOptions
from vkoga2l.wording import counted, listed

_POLL_SECONDS = 0.02
# The seconds before each further start of a run whose machinery has failed. After the last, the study stops.
_PAUSES = (0.0, 1.0, 2.0, 4.0)


class Driver:
    """Runs the study of a file that lies in `home`, and keeps it in `output`."""

    def __init__(self, file: StudyFile, home: Path, output: Path) -> None:
        if file.runs is None:
            raise InputError("the study needs a budget, as in `runs: 80`")
        self.file, self.home, self.budget = file, home, file.runs
        self.folder = StudyFolder(output, file.problem, file.patterns)
        self.planner, self.templates = Planner(file, self.folder, home), file.input_templates(home)
        self.progress = StudyProgress(self.folder, self.budget)
        self.launcher: Launcher = LocalLauncher(file.command(home), file.timeout)
        if file.slurm is not None:
            logs = self.folder.path / "slurm"
            self.launcher = SlurmLauncher(file.command(home), file.timeout, file.slurm, logs)
        self.going: dict[Path, int] = {}  # The number of the run in each folder.
        self.interruptions: Counter[int] = Counter()  # By run.
        self.breakdown = ""  # Why the machinery does not work.

    def run(self, retry_failed: bool = False) -> None:
        """Go on from wherever an earlier call stopped, and end with the model and the report."""
        with self.folder.opened(), self.progress:
            self._resume(retry_failed)
            try:
                while self._fill_slots():
                    self._collect()
            except (KeyboardInterrupt, SystemExit):
                # Only the user stops solvers. After an error they finish, and the next call collects them.
                self.launcher.stop()
                raise
            self._check_why_it_ended()
            self.progress.conclude(self.planner, self.file.seed)

    @property
    def _runs(self) -> list[Run]:
        return list(self.folder.runs.values())

    @property
    def _is_spent(self) -> bool:
        return sum(run.is_in_budget for run in self._runs) >= self.budget

    @property
    def _is_over(self) -> bool:
        return self._is_spent and not self.folder.in_state(State.PENDING)

    def _resume(self, retry_failed: bool) -> None:
        folder, progress = self.folder, self.progress
        progress.begin(self.file.ranges)
        is_given_table = any(INPUTS in word for word in self.file.command(self.home))
        if (
            self.templates
            and not is_given_table
            and (unused := unused_inputs(self.templates, self.file.ranges))
        ):
            progress.warn(f"No template uses {listed(unused)}, so the solver may not see it.")
        if folder.description.targets == list(folder.problem.schema.targets):
            # Before any run changes, a table that differs from the runs can only be the user's work.
            progress.write_table()
        for notice in take_corrections(folder, self._existing_rows()):
            progress.note(notice)
        for run in folder.in_state(State.PENDING):
            life_cycle.collect(folder, run, Ending(""))
        if life_cycle.failed_control(folder):
            life_cycle.undo_outage(folder)
        failed = [run for run in folder.in_state(State.FAILED) if run.is_in_budget]
        if retry_failed:
            progress.note(f"Making {counted(len(failed), 'failed run')} again.")
            for run in failed:
                folder.save(replace(run.again(), has_failed_before=True))
        elif outages.is_hopeless(self._runs, self._is_over) and not folder.in_state(State.PENDING):
            # They tell of a solver that was set up wrongly, and would mark good designs as failing.
            folder.description.restarts += 1
            aside = folder.set_aside(failed)
            progress.note(f"All runs so far had failed, so the study starts afresh. They are in {aside}.")
        progress.resumed()

    def _existing_rows(self) -> dict[str, np.ndarray]:
        """The runs in each table under `existing`."""
        problem, rows = self.folder.problem, {}
        for name in as_list(self.file.existing):
            table = read_tables([self.home / os.path.expanduser(name)], ReadOptions(), problem.names)
            rows[name] = problem.runs_in(table)
            for notice in table.notices:
                self.progress.note(notice)
        return rows

    def _fill_slots(self) -> bool:
        """Start runs while there is room for them. Returns whether any is going on."""
        while len(self.going) < self.file.parallel and (run := self._next_run()):
            self._start(run)
        return bool(self.going)

    def _next_run(self) -> Run | None:
        """The run to start next. While the solver itself is in doubt, no budget is spent."""
        if self.breakdown or life_cycle.failed_control(self.folder):
            return None
        pending = self.folder.in_state(State.PENDING)
        waiting = [run for run in pending if run.number not in self.going.values()]
        if controls := [run for run in pending if run.is_control]:
            return controls[0] if controls[0] in waiting else None
        if not self.folder.in_state(State.FINISHED):
            if outages.is_hopeless(self._runs, self._is_over):
                return next(iter(waiting), None)
        elif outages.is_unexpected(self._runs, self._is_over, self.planner.success_chance):
            control = life_cycle.add_control(self.folder)
            self.progress.note(
                f"Runs keep failing, so run {control.control_of} is repeated to test the solver."
            )
            return control
        if waiting or self._is_spent:
            return next(iter(waiting), None)
        with self.progress.showing_warnings():
            inputs = self.planner.next_inputs()
        return None if inputs is None else self.folder.add(inputs)

    def _start(self, run: Run) -> None:
        path = self.folder.prepare(self.folder.save(replace(run, started_at=time.time())), self.templates)
        try:
            self.launcher.start(path, run.token)
        except OSError as error:
            self._interrupted(run, str(error))
        else:
            self.going[path] = run.number

    def _collect(self) -> None:
        """Wait for the next runs to end, and record them."""
        while not (endings := self.launcher.ended()):
            time.sleep(_POLL_SECONDS)
        for path in sorted(endings):
            run = self.folder.runs[self.going.pop(path)]
            if not path.exists():
                raise InputError(f"{path} was moved or deleted during its run; give the command again")
            run = life_cycle.collect(self.folder, run, endings[path])
            if run.state == State.PENDING:
                self._interrupted(run, endings[path].reason or "an outage or a full disk may have spoilt it")
            else:
                self.progress.ended(run)

    def _interrupted(self, run: Run, reason: str) -> None:
        """The machinery has failed. The run stays pending, and so is started again."""
        reason, earlier = reason.rstrip("."), self.interruptions[run.number]
        self.interruptions[run.number] += 1
        if earlier == len(_PAUSES):
            self.breakdown = f"run {run.number} could not be made in {earlier + 1} attempts: {reason}"
        elif not self.breakdown:
            self.progress.note(f"Run {run.number} was interrupted, and is made again: {reason}.")
            time.sleep(_PAUSES[earlier])

    def _check_why_it_ended(self) -> None:
        """Raise an InputError unless the study has ended because there is nothing left to do."""
        folder = self.folder
        if control := life_cycle.failed_control(folder):
            count, log = len(outages.suspects(self._runs)) - 1, folder.end_of_log(control)
            path = life_cycle.undo_outage(folder) / folder.folder_of(control).name
            self.progress.write_table()
            raise InputError(
                f"the solver has stopped working, so the study stops. After {counted(count, 'failed run')}, "
                f"the design of run {control.control_of}, which had worked, {_failure(control, path, log)} "
                "Those failures cost no budget and are forgotten. When it works, give the same command again"
            )
        if self.breakdown:
            raise InputError(f"{self.breakdown}. When that is mended, give the same command again")
        if outages.is_hopeless(self._runs, is_over=True):
            failed = [run for run in folder.in_state(State.FAILED) if run.is_in_budget]
            first = failed[0]
            raise InputError(
                f"the first {counted(len(failed), 'run')} all failed, so the study stops. "
                f"Run {first.number} {_failure(first, folder.folder_of(first), folder.end_of_log(first))} "
                "Fix the solver or the ranges, and give the same command again"
            )


def _failure(run: Run, path: Path, log: str) -> str:
    """The end of a sentence on why a run failed, and one more with the end of its `log`."""
    log = " ".join(log.split())
    if not log or log in run.reason:
        return f"failed because {run.reason.rstrip('.')}."
    return f"failed because {run.reason}. {path / LOG} ends with: {log.rstrip('.')}."
