"""The `Study` behind `vkoga2l run`, kept in step with the runs in a folder."""

import warnings
from collections.abc import Sequence

import numpy as np

from vkoga2l.errors import InputError
from vkoga2l.problem.problem import Problem
from vkoga2l.study.folder import StudyFolder
from vkoga2l.study.run import Run, State
from vkoga2l.study.study import Study
from vkoga2l.study.study_file import StudyFile
from vkoga2l.tables.reading.frames import as_table

# By default the first design takes this share of the budget, within these numbers of runs for each input.
_FIRST_SHARE, _FIRST_PER_INPUT = 3 / 8, (2, 5)


class Planner:
    """Chooses designs for the driver. Making one checks the file's options, before the first run."""

    def __init__(self, file: StudyFile, folder: StudyFolder) -> None:
        self._file, self._folder = file, folder
        self._new_study()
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

    @property
    def told_numbers(self) -> list[int]:
        """The numbers of the runs, in the order in which `study` has them."""
        return list(self._told)

    def next_inputs(self) -> list[float] | None:
        """The next design, or None if the ranges hold no new one."""
        problem, study = self._folder.problem, self.study
        pending = [run for run in self._folder.in_state(State.PENDING) if not run.is_control]
        study.withdraw(study.running)
        study.reserve(_inputs_of(problem, pending))
        rows = problem.inputs_in(as_table(study.ask(1)))
        return rows[0].tolist() if len(rows) else None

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
            seed=file.seed + self._folder.description.restarts,
            first_runs=self._first_runs,
            options=file.options,
        )

    def _tell(self, study: Study, rows: np.ndarray) -> None:
        # The driver gives the same warnings itself, with the runs' numbers.
        with warnings.catch_warnings(action="ignore"):
            study.tell(self._folder.problem.as_columns(rows))


def _inputs_of(problem: Problem, runs: Sequence[Run]) -> dict[str, np.ndarray]:
    return problem.as_columns(np.array([run.inputs for run in runs]).reshape(-1, len(problem.ranges)))
