"""Ask and tell: the loop of fitting and suggesting, for runs that the user makes."""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from vkoga2l.decisions.optimization.suggestions import Suggestions
from vkoga2l.decisions.pareto import non_dominated
from vkoga2l.decisions.space import Space
from vkoga2l.errors import InputError
from vkoga2l.files import write_atomically
from vkoga2l.fitting.preparation.bounds import stated_ranges
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.aims import Limits, Objectives
from vkoga2l.problem.given_ranges import by_position, given_range
from vkoga2l.problem.input_limits import InputLimits
from vkoga2l.problem.problem import Problem
from vkoga2l.problem.ranges import Range, coordinates_of, encoded_rows
from vkoga2l.problem.space_filling import check_whole, new_rows, space_filling
from vkoga2l.reporting.study_report import StudyFindings, study_html
from vkoga2l.settings.loading import settings_for_arrays
from vkoga2l.snippets import snippet
from vkoga2l.study.doubts import doubts_about
from vkoga2l.study.findings import findings_of
from vkoga2l.study.next_runs import NextRuns
from vkoga2l.study.noise import Recommendation, best_estimate
from vkoga2l.study.robust import robust_costs, runs_for_the_yield
from vkoga2l.study.run_fit import GROWTH_FOR_A_REFIT, fit_runs, is_modelled, result_counts
from vkoga2l.surrogate import Surrogate
from vkoga2l.tables.cells import Table
from vkoga2l.tables.reading.frames import as_table
from vkoga2l.wording import counted, shown

# A told row is an asked one if no input differs by more than this share of its range.
_SAME = 1e-3
# The results of a target with which a fit can beat filling space.
_LEAST_RESULTS = 4


class Study:
    """Proposes runs towards an aim, and learns from their results.

    Parameters
    ----------
    inputs : a range for each name: a pair as in (8, 12), a list of categories, or text as in "1e3:1e6:log".
    targets : the names of a run's results.
    minimize, maximize : a target or a formula. Several ask for a Pareto front, and none for a model that is
        accurate everywhere.
    subject_to : limits, as in ["lift>=1.2", "hole<=0.6*height"].
    tolerances, chance : how the parts scatter, as in {"span": "normal(0.5%)"}, and the yield that a design
        must have. The objective is then its mean over the parts. Without an objective, the aim is the
        highest yield.
    seed : decides the first runs and the searches.
    first_runs : how many runs fill space before a model is fitted. None means twice the inputs, plus two.
    options : configuration keys of the fit, as for TwoLayerRegressor.
    """

    # How many runs the model was fitted to. A study that an earlier release pickled lacks it.
    _fitted_runs = 0

    def __init__(
        self,
        inputs: Mapping[str, Any],
        targets: str | Sequence[str],
        minimize: Objectives = None,
        maximize: Objectives = None,
        subject_to: Limits = None,
        *,
        tolerances: Mapping[str, str] | None = None,
        chance: float | None = None,
        seed: int = 0,
        first_runs: int | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._problem = problem = Problem.of(
            inputs, targets, minimize, maximize, subject_to, tolerances, chance
        )
        self._first_runs = max(6, 2 * len(problem.ranges) + 2) if first_runs is None else first_runs
        check_whole("first_runs", self._first_runs, 1)
        check_whole("the seed", seed, 0)
        if problem.aims.input_limits:
            # This refuses limits that no design can meet.
            InputLimits(problem.ranges, problem.aims.input_limits).pool(4096, seed)
        self._seed, self._options = seed, dict(options or {})
        stated_ranges(settings_for_arrays("auto", self._options)[0].transform, problem.schema)
        self._finished, self._running = np.empty((0, len(problem.names))), np.empty((0, len(problem.ranges)))
        self._fitted: SavedModel | None = None
        self._errors: dict[str, float] = {}

    def ask(self, n: int = 1, fixed: Mapping[str, Any] | None = None) -> dict[str, np.ndarray]:
        """The next `n` runs, as a column for each input. They count as running until told or withdrawn.

        `fixed` gives values for inputs that cannot be chosen this time, as in {"humidity": 0.8}.
        There are fewer runs if the ranges hold no more new rows.
        """
        check_whole("n", n, 1)
        problem, held = self._problem, self._held(fixed)
        known, rows = np.vstack([self._finished[:, : len(problem.ranges)], self._running]), None
        if len(known) >= self._first_runs and self._has_enough_results():
            try:
                rows = self._suggested(n, known, held)
            except Exception as error:
                cause = error if isinstance(error, InputError) else repr(error)
                warnings.warn(f"The fit failed, so the next runs fill space instead: {cause}", stacklevel=2)
        if rows is None:
            rows = self._filling(n, known, held)
        self._running = np.vstack([self._running, rows])
        return problem.as_columns(rows)

    def tell(self, table: Any) -> None:
        """Add finished runs: a data frame or a dict with the inputs and the targets by name.

        A run has failed if it lacks a finite value for a target that the aims need, or for all targets.
        Other columns are ignored. The runs need not have been asked for.
        """
        table, earlier = _as_table(table), self._doubts()
        runs = self._problem.runs_in(table)
        self._running = np.delete(self._running, self._running_among(runs[:, : self._running.shape[1]]), 0)
        self._finished = np.vstack([self._finished, runs])
        for sentence in [*table.notices, *(doubt for doubt in self._doubts() if doubt not in earlier)]:
            warnings.warn(sentence, stacklevel=2)

    def withdraw(self, rows: Any) -> None:
        """Take back running rows, as `ask` returned them. They teach nothing, and may be asked again."""
        inputs = self._problem.inputs_in(_as_table(rows))
        if len(found := self._running_among(inputs)) < len(inputs):
            raise InputError(
                f"cannot withdraw {counted(len(inputs) - len(found), 'row')} that the study does not count "
                "as running; give the rows as `ask` or `running` returns them"
            )
        self._running = np.delete(self._running, found, 0)

    def reserve(self, rows: Any) -> None:
        """Count rows of inputs as running, although they were not asked for."""
        self._running = np.vstack([self._running, self._problem.inputs_in(_as_table(rows))])

    @property
    def running(self) -> dict[str, np.ndarray]:
        """The rows that are neither told nor withdrawn yet, as a column for each input."""
        return self._problem.as_columns(self._running.copy())

    @property
    def runs(self) -> dict[str, np.ndarray]:
        """The finished runs in the order in which they were told, as a column for each input and target."""
        return self._problem.as_columns(self._finished.copy())

    @property
    def best(self) -> dict[str, Any] | list[dict[str, Any]] | None:
        """The best finished run that keeps the ranges and limits, by name, or None.

        For several objectives, it is a list of the runs on the Pareto front. With tolerances, it is the best
        run whose design has the yield by the model. For a noisy solver, see `recommended`.
        """
        problem, count = self._problem, len(self._problem.aims.objectives)
        if problem.tolerances and self._has_enough_results():
            costs = robust_costs(self._model(), problem, self._finished)[0]
        elif problem.tolerances or not count:
            return None
        else:
            costs = problem.costs(self._finished)
        rows = self._by_name(non_dominated(costs))
        return rows if count > 1 else next(iter(rows), None)

    @property
    def recommended(self) -> Recommendation | None:
        """For a noisy solver and one objective, the run that is best by the model's estimate.

        It is None if the fit finds no noise, as `best` can then be trusted.
        """
        if len(self._problem.aims.objectives) != 1 or not self._has_enough_results():
            return None
        if (found := best_estimate(self._model(), self._problem, self._finished)) is None:
            return None
        return Recommendation(self._by_name(np.array([found.position]))[0], *found)

    @property
    def model(self) -> Surrogate:
        """The model of the finished runs, as from `vkoga2l.load`."""
        return Surrogate(self._model())

    @property
    def errors(self) -> dict[str, float]:
        """The nmse of each target of `model`, on runs that it had not seen."""
        self._model()
        return dict(self._errors)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the page that `vkoga2l run` writes. The runs are numbered in the order of `runs`, from 1."""
        saved = self._model() if self._has_enough_results() else None
        write_atomically(path, study_html(self._findings(saved), self._errors if saved else {}))

    def _repr_html_(self) -> str:
        # Showing a study must not start a fit.
        findings = self._findings(self._fitted if self._is_fitted else None)
        sentences = [*findings.summary(), *findings.doubts]
        if len(self._running):
            sentences.append(f"It is waiting for {counted(len(self._running), 'run')}.")
        ranges = [(bound.name, bound.in_words) for bound in self._problem.ranges]
        return snippet(
            f"Study of {', '.join(self._problem.schema.targets[:4])}", sentences, ("input", "range"), ranges
        )

    def _findings(self, saved: SavedModel | None) -> StudyFindings:
        problem, runs = self._problem, self._finished
        reasons = [problem.failure_reason(results) for results in runs[:, len(problem.ranges) :]]
        return findings_of(problem, runs, np.arange(1, len(runs) + 1), reasons, saved)

    def _by_name(self, runs: np.ndarray) -> list[dict[str, Any]]:
        """The finished runs with these numbers."""
        columns = self._problem.as_columns(self._finished[runs])
        cells = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in cells]

    @cached_property
    def _first_rows(self) -> np.ndarray:
        problem = self._problem
        return space_filling(problem.ranges, self._first_runs, self._seed, None, problem.aims.input_limits)

    def _held(self, fixed: Mapping[str, Any] | None) -> dict[int, Range]:
        """A range of one value for each `fixed` input, by its position."""
        if not isinstance(fixed, Mapping | None):
            raise InputError("fixed must be a dict by input, as in {'humidity': 0.8}")
        schema, held = self._problem.schema, {}
        for position, value in by_position(schema, fixed).items():
            held[position] = given_range(schema.inputs[position], value)
            if held[position].count != 1:
                raise InputError(
                    f"fixed needs one value for {shown(held[position].name)}, not {shown(value)}"
                )
        return held

    # The search differentiates the model, also if the caller is in inference mode.
    @torch.inference_mode(False)
    def _suggested(self, count: int, known: np.ndarray, held: dict[int, Range]) -> np.ndarray:
        saved = self._fitted if self._fitted and self._serves_still(self._fitted) else self._model()
        problem, runs = self._problem.for_targets(saved.schema.targets, self._finished)
        aims, bounds = problem.aims, {one.name: one for one in held.values()}
        space = Space.for_search(saved, bounds, aims.input_limits)
        if aims.objectives:
            counts = self._fitted_runs, self._first_runs
            return NextRuns(saved, problem, space, runs, *counts, self._running, self._seed).values(count)
        if problem.tolerances:
            rows = runs_for_the_yield(saved, problem, space, known, count, self._seed)
            if len(rows) < count:
                rows = np.vstack([rows, self._filling(count - len(rows), np.vstack([known, rows]), held)])
            return rows
        return Suggestions(
            saved, count, encoded_rows(problem.ranges, known), aims, bounds, self._seed
        ).values()

    def _serves_still(self, saved: SavedModel) -> bool:
        """Whether conditioning on the runs since the fit will do: they are few, and the fit can take them."""
        problem = self._problem
        new = problem.for_targets(saved.schema.targets, self._finished[self._fitted_runs :])[1]
        if not len(new):
            return True
        is_whole = (
            not np.isnan(new).any()
            and len(saved.schema.targets) == is_modelled(problem, self._finished).sum()
        )
        if len(new) >= GROWTH_FOR_A_REFIT * self._fitted_runs or not is_whole:
            return False
        (lowest, highest), results = saved.predictor.transform.reach.numpy(), new[:, len(problem.ranges) :]
        return bool(((lowest < results) & (results < highest)).all())

    def _filling(self, count: int, known: np.ndarray, held: dict[int, Range]) -> np.ndarray:
        """The next rows of the space-filling table, and then rows in the gaps of the `known` ones."""
        rows = known[:0]
        if len(known) < self._first_runs and not held:
            left = self._first_rows[new_rows(self._first_rows, known)]
            # Runs from elsewhere take the place of that table.
            if len(left) + len(known) == len(self._first_rows):
                rows = left[:count]
        if len(rows) == count:
            return rows
        ranges = [held.get(position, bound) for position, bound in enumerate(self._problem.ranges)]
        taken, limits = np.vstack([known, rows]), self._problem.aims.input_limits
        return np.vstack([rows, space_filling(ranges, count - len(rows), self._seed, taken, limits)])

    def _running_among(self, inputs: np.ndarray) -> list[int]:
        """The indices of the running rows that equal these `inputs`, one at most for each."""
        if not len(inputs) or not len(self._running):
            return []
        given, running = (coordinates_of(self._problem.ranges, rows) for rows in (inputs, self._running))
        found: set[int] = set()
        for row, near in zip(given, KDTree(running).query_ball_point(given, _SAME, p=np.inf), strict=True):
            if free := [index for index in near if index not in found]:
                found.add(free[abs(running[free] - row).max(1).argmin()])
        return sorted(found)

    def _doubts(self) -> list[str]:
        return doubts_about(self._problem, self._finished, np.arange(1, len(self._finished) + 1))

    def _has_enough_results(self) -> bool:
        """Whether the targets have enough values for a fit that beats filling space."""
        problem, runs = self._problem, self._finished
        counts = result_counts(problem, runs)[
            problem.is_needed if problem.is_needed.any() else is_modelled(problem, runs)
        ]
        least = max(_LEAST_RESULTS, min(self._first_runs // 2, len(problem.ranges) + 2))
        return bool(counts.min() >= least)

    @property
    def _is_fitted(self) -> bool:
        return self._fitted is not None and self._fitted_runs == len(self._finished)

    def _model(self) -> SavedModel:
        if self._fitted is None or not self._is_fitted:
            self._fitted, self._errors = fit_runs(
                self._problem, self._finished, self._options, self._seed, self._fitted
            )
            self._fitted_runs = len(self._finished)
        return self._fitted


def _as_table(table: Any) -> Table:
    """Also from a dict with one value for each column."""
    if isinstance(table, Mapping):
        table = {
            name: np.atleast_1d(cells) if np.ndim(cells) == 0 else cells for name, cells in table.items()
        }
    return as_table(table)
