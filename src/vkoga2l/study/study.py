"""Ask and tell: the loop of fitting and suggesting, for runs that the user makes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vkoga2l.data.aims import Limits, Objectives
from vkoga2l.data.dataset import Dataset
from vkoga2l.data.designs import check_whole, design, new_rows
from vkoga2l.data.ranges import encoded_rows, places_of
from vkoga2l.decisions.pareto import non_dominated
from vkoga2l.decisions.suggestions import Suggestions
from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.pipeline import fit
from vkoga2l.fitting.preparation import prepare
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.settings.loading import settings_for_arrays
from vkoga2l.study.problem import Problem
from vkoga2l.surrogate import Surrogate
from vkoga2l.tables.reading.frames import as_table

# A study states its limits, so none are guessed. A run that stands out may be the best, so it stays.
_OPTIONS = {"rows.rules": "none", "rows.glitches": "keep"}
# A told row is an asked one if no input differs by more than this share of its range.
_SAME = 1e-3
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
    seed : decides the first design and the searches.
    first_runs : how many runs fill space before a model is fitted. None means twice the inputs, plus two.
    options : configuration keys of the fit, as for TwoLayerRegressor.
    """

    def __init__(
        self,
        inputs: Mapping[str, Any],
        targets: str | Sequence[str],
        minimize: Objectives = None,
        maximize: Objectives = None,
        subject_to: Limits = None,
        *,
        seed: int = 0,
        first_runs: int | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._problem = problem = Problem.of(inputs, targets, minimize, maximize, subject_to)
        self._first_runs = max(6, 2 * len(problem.ranges) + 2) if first_runs is None else first_runs
        check_whole("first_runs", self._first_runs, 1)
        self._first_design = design(problem.ranges, self._first_runs, seed, None, problem.aims.input_limits)
        self._seed, self._options = seed, _OPTIONS | dict(options or {})
        settings_for_arrays("auto", self._options)
        self._finished, self._running = np.empty((0, len(problem.names))), np.empty((0, len(problem.ranges)))
        self._fitted: SavedModel | None = None
        self._fitted_runs = 0
        self._errors: dict[str, float] = {}  # The held-out nmse of each of its targets.

    def ask(self, n: int = 1) -> dict[str, np.ndarray]:
        """The next `n` runs, as a column for each input. They count as running until they are told.

        There are fewer if the ranges hold no more new rows.
        """
        return self._problem.as_columns(self._ask(n))

    def tell(self, table: Any) -> None:
        """Add finished runs: a data frame or a dict with the inputs and the targets by name.

        A run whose targets are all NaN has failed. Other columns are ignored.
        The runs need not have been asked for.
        """
        if isinstance(table, Mapping):
            table = {
                name: np.atleast_1d(column) if np.ndim(column) == 0 else column
                for name, column in table.items()
            }
        self._tell(self._problem.runs_in(as_table(table)))

    @property
    def runs(self) -> dict[str, np.ndarray]:
        """The finished runs in the order in which they were told, as a column for each input and target."""
        return self._problem.as_columns(self._finished.copy())

    @property
    def best(self) -> dict[str, Any] | list[dict[str, Any]] | None:
        """The best finished run that keeps the limits, by name, or None. For several objectives, a list of
        the runs on the Pareto front."""
        if not (count := len(self._problem.aims.objectives)):
            return None
        columns = self._problem.as_columns(self._finished[non_dominated(self._problem.costs(self._finished))])
        rows = [
            dict(zip(columns, cells, strict=True))
            for cells in zip(*(one.tolist() for one in columns.values()), strict=True)
        ]
        return rows if count > 1 else next(iter(rows), None)

    @property
    def model(self) -> Surrogate:
        """The model of the finished runs, as from `vkoga2l.load`."""
        return Surrogate(self._model())

    def _ask(self, count: int) -> np.ndarray:
        check_whole("n", count, 1)
        problem, known = (
            self._problem,
            np.vstack([self._finished[:, : self._running.shape[1]], self._running]),
        )
        if len(known) >= self._first_runs and self._has_enough_results():
            saved, encoded = self._model(), encoded_rows(problem.ranges, known)
            rows = Suggestions(saved, count, encoded, problem.aims, None, self._seed).values()
        else:
            left = self._first_design[new_rows(self._first_design, known)]
            # Runs from elsewhere take the place of the first design.
            rows = left[:count] if len(left) + len(known) == len(self._first_design) else left[:0]
            if len(rows) < count:
                taken = np.vstack([known, rows])
                rows = np.vstack(
                    [
                        rows,
                        design(
                            problem.ranges, count - len(rows), self._seed, taken, problem.aims.input_limits
                        ),
                    ]
                )
        self._running = np.vstack([self._running, rows])
        return rows

    def _tell(self, runs: np.ndarray) -> None:
        ranges = self._problem.ranges
        for place in places_of(ranges, runs[:, : len(ranges)]) if len(runs) else ():
            if (
                len(self._running)
                and (distances := abs(places_of(ranges, self._running) - place).max(1)).min() < _SAME
            ):
                self._running = np.delete(self._running, distances.argmin(), 0)
        self._finished = np.vstack([self._finished, runs])

    def _has_enough_results(self) -> bool:
        """Whether every target has enough values for a fit that beats filling space."""
        counts = (~np.isnan(self._finished[:, len(self._problem.ranges) :])).sum(0)
        return bool(
            counts.min() >= max(_LEAST_RESULTS, min(self._first_runs // 2, len(self._problem.ranges) + 2))
        )

    def _model(self) -> SavedModel:
        if self._fitted is None or self._fitted_runs < len(self._finished):
            settings, trainer = settings_for_arrays("auto", self._options, self._seed)
            with Runtime.of(trainer, rows=len(self._finished)) as runtime:
                data = prepare(self._dataset(), settings, runtime, last=self._fitted)
                result = fit(data, settings, runtime)
            self._fitted, self._fitted_runs = (
                replace(result.model, ranges=self._problem.ranges),
                len(self._finished),
            )
            self._errors = dict(
                zip(result.model.schema.targets, result.errors.nmse.nan_to_num(0.0).tolist(), strict=True)
            )
        return self._fitted

    def _dataset(self) -> Dataset:
        problem, has_failed = self._problem, self._problem.has_failed(self._finished)
        values, y = np.hsplit(self._finished, [len(problem.ranges)])
        if (counts := (~np.isnan(y)).sum(0)).min() < 2:
            name = problem.schema.targets[counts.argmin()]
            raise InputError(
                f"a model needs at least 2 results for each target, and {name!r} has {counts.min()}"
            )
        x = encoded_rows(problem.ranges, values)
        scales = np.concatenate([[bound.knee] * (len(bound.labels) or 1) for bound in problem.ranges])
        return Dataset(
            problem.schema,
            *(x[~has_failed], y[~has_failed], x[:0], y[:0], []),
            x_failed=x[has_failed],
            asinh_scales=scales if scales.any() else None,
        )
