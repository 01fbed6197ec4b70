"""The `Study` behind `vkoga2l run`, kept in step with the runs in a folder."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.problem.problem import Problem
from vkoga2l.problem.space_filling import new_rows
from vkoga2l.study.curves import as_points
from vkoga2l.study.folder import StudyFolder
from vkoga2l.study.matching import Match
from vkoga2l.study.run import Run, State
from vkoga2l.study.run_fit import RunFit, fit_runs
from vkoga2l.study.study import Study
from vkoga2l.study.study_file import StudyFile, as_list
from vkoga2l.tables.combining import read_tables
from vkoga2l.tables.options import ReadOptions
from vkoga2l.tables.reading.frames import as_table

# By default the first design takes this share of the budget, within these numbers of runs for each input.
_FIRST_SHARE, _FIRST_PER_INPUT = 3 / 8, (2, 5)
# Each calibration proposes this share of the runs so far, since it takes far longer than a pick.
_PROPOSED_SHARE = 0.25


class Planner:
    """Chooses designs for the driver. Making one checks the file's options, before the first run."""

    def __init__(self, file: StudyFile, folder: StudyFolder, home: Path) -> None:
        self._file, self._folder, names = file, folder, folder.problem.names
        self._new_study()
        self._starts = [
            read_tables([home / Path(one).expanduser()], ReadOptions(), names) for one in as_list(file.start)
        ]
        for table in self._starts:
            folder.problem.inputs_in(table)
        self.match = Match.read(file.match, home, folder.problem) if file.match else None
        self._proposals = np.empty((0, len(file.inputs)))
        # After a calibration that proposed nothing, the next is tried once this many runs have ended.
        self._next_calibration = 0
        self._study: Study | None = None
        self._told: dict[int, Run] = {}

    @property
    def study(self) -> Study:
        """The study that knows the folder's runs as they are now."""
        ended = {run.number: run for run in self._folder.ended}
        # A study cannot forget a run, so one that is made again calls for a new study.
        if self._study is None or any(ended.get(number) is not run for number, run in self._told.items()):
            self._study, self._told = self._new_study(), {}
        self._tell(self._study, self._folder.rows_of([ended[n] for n in ended if n not in self._told]))
        self._told |= ended
        return self._study

    def fitted(self) -> RunFit:
        """The model of all runs that have ended. A study of curves fits each of their points."""
        if not self._folder.problem.along:
            return RunFit(self.study.model._fitted(), self.study.errors)
        problem, rows, groups = as_points(self._folder.problem, self._folder.ended)
        return fit_runs(problem, rows, self._file.options, self._file.seed, groups=groups)

    def next_inputs(self) -> list[float] | None:
        """The next design, or None if the ranges hold no new one."""
        problem, study = self._folder.problem, self.study
        known = np.array([run.inputs for run in self._folder.runs.values()]).reshape(-1, len(problem.ranges))
        rows = np.vstack([*map(problem.inputs_in, self._starts), self._proposals])
        if not len(rows := rows[new_rows(rows, known)]) and self.match:
            self._proposals = self._proposed(self.match)
            rows = self._proposals[new_rows(self._proposals, known)]
        if not len(rows):
            pending = [run for run in self._folder.in_state(State.PENDING) if not run.is_control]
            study.withdraw(study.running)
            study.reserve(_inputs_of(problem, pending))
            rows = problem.inputs_in(as_table(study.ask(1)))
        return rows[0].tolist() if len(rows) else None

    def _proposed(self, match: Match) -> np.ndarray:
        """The runs that narrow the calibration most, once the first runs are made."""
        ended, rows = len(self._folder.ended), self._proposals[:0]
        has_results = len(self._folder.in_state(State.FINISHED)) >= max(2, self._first_runs // 2)
        if len(self._folder.runs) < self._first_runs or not has_results or ended < self._next_calibration:
            return rows
        count = max(self._file.parallel, round(_PROPOSED_SHARE * ended))
        try:
            rows = match.proposals(self.fitted().saved, self._folder.problem, count, self._file.seed + ended)
        except Exception as error:
            cause = error if isinstance(error, InputError) else repr(error)
            warnings.warn(
                f"The calibration failed, so the next runs fill space instead: {cause}", stacklevel=2
            )
        self._next_calibration = ended + (1 if len(rows) else count)
        return rows

    def success_chance(self, known: list[Run], new: list[Run]) -> np.ndarray | None:
        """The chance of each of the `new` runs by a model of the `known` ones, or None without a model."""
        problem, rows = self._folder.problem, self._folder.rows_of(known)
        if len(known) < self._first_runs:
            return None
        rows[problem.has_failed(rows), len(problem.ranges) :] = np.nan
        self._tell(study := self._new_study(), rows)
        try:
            return study.model.success_chance(_inputs_of(problem, new))
        except InputError:
            return None

    @property
    def _first_runs(self) -> int:
        budget = self._file.runs or 1
        least, most = (factor * len(self._file.inputs) for factor in _FIRST_PER_INPUT)
        return self._file.first_runs or min(budget, max(least + 2, min(most, round(_FIRST_SHARE * budget))))

    def _new_study(self) -> Study:
        file, problem = self._file, self._folder.problem
        return Study(
            {bound.name: bound for bound in problem.ranges},
            problem.schema.targets,
            file.minimize,
            file.maximize,
            file.subject_to,
            tolerances=file.tolerances,
            chance=file.chance,
            seed=file.seed + self._folder.description.restarts,
            # The last values of curves are no guide to the next run, so those fill space.
            first_runs=max(self._first_runs, file.runs or 1)
            if file.along and not file.match
            else self._first_runs,
            options=file.options,
        )

    def _tell(self, study: Study, rows: np.ndarray) -> None:
        # The driver gives the same warnings itself, with the runs' numbers.
        with warnings.catch_warnings(action="ignore"):
            study.tell(self._folder.problem.as_columns(rows))


def _inputs_of(problem: Problem, runs: Sequence[Run]) -> dict[str, np.ndarray]:
    return problem.as_columns(np.array([run.inputs for run in runs]).reshape(-1, len(problem.ranges)))
