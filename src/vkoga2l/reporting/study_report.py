"""The story of a study: the best run so far, where runs failed, and the front."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from vkoga2l.decisions.pareto import hypervolume, non_dominated
from vkoga2l.problem.problem import Problem
from vkoga2l.reporting.accuracy import spans_decades
from vkoga2l.reporting.charts import Axis, Chart, Series
from vkoga2l.reporting.figures import drawn
from vkoga2l.reporting.report import page_template
from vkoga2l.reporting.style import data_url, drawing
from vkoga2l.reporting.weak_spots import failure_charts
from vkoga2l.wording import counted, yield_text

_MOST_NAMED, _MOST_FAILURES = 6, 50


class BestEstimate(NamedTuple):
    """Of a noisy study: the run whose objective is best by the model's estimate."""

    position: int  # In the rows of the findings.
    value: float
    interval: tuple[float, float]
    at_luckiest: float | None  # The estimate for the run with the best result.


@dataclass(frozen=True)
class StudyFindings:
    """The runs that have ended, in the order of their numbers."""

    problem: Problem
    rows: np.ndarray  # (runs, inputs + targets)
    costs: np.ndarray  # (runs, objectives), with NaN where a run failed or misses a limit.
    numbers: np.ndarray
    reasons: list[str]  # Why each failed. It is empty for the others.
    doubts: list[str]  # What to know before trusting the best run.
    estimate: BestEstimate | None = None
    # With tolerances and a model: the yield of each run's design. The costs are then the model's too.
    yields: np.ndarray | None = None
    log_ends: dict[int, str] = field(default_factory=dict)  # Of the failed runs, by their numbers.

    @property
    def objectives(self) -> list[tuple[str, int]]:
        """What each column of the costs is, with its sign."""
        stated = self.problem.aims.objectives
        if not self.problem.tolerances:
            return [(one.text, one.sign) for one in stated]
        return [(f"the mean of {one.text}", one.sign) for one in stated] or [("the yield", -1)]

    @cached_property
    def front(self) -> np.ndarray:
        """The indices in `rows` of the best run, or of those on the Pareto front."""
        return non_dominated(self.costs) if self.objectives else np.zeros(0, dtype=int)

    @cached_property
    def has_failed(self) -> np.ndarray:
        """(runs,)"""
        return np.array([bool(reason) for reason in self.reasons], dtype=bool)

    @property
    def values(self) -> np.ndarray:
        """(runs, objectives): the costs with the signs that the user gave them."""
        return self.costs * [sign for _, sign in self.objectives]

    def cells(self, row: np.ndarray) -> dict[str, str]:
        """One run as text, by the names of its inputs and targets."""
        inputs = [bound.cells(row[n, None])[0].item() for n, bound in enumerate(self.problem.ranges)]
        names = [*(bound.name for bound in self.problem.ranges), *self.problem.schema.targets]
        cells = zip(names, [*inputs, *row[len(inputs) :].tolist()], strict=True)
        return {name: f"{cell:.6g}" if isinstance(cell, float) else str(cell) for name, cell in cells}

    def results_text(self, row: np.ndarray) -> str:
        """The first few results of one run."""
        return ", ".join(
            f"{name} = {self.cells(row)[name]}" for name in self.problem.schema.targets[:_MOST_NAMED]
        )

    def best_sentence(self) -> str:
        """What has been reached so far."""
        if not self.objectives:
            return ""
        if self.problem.tolerances:
            return self._robust_sentence()
        if not len(self.front):
            return "No run meets the limits yet."
        if len(self.objectives) > 1:
            return f"The front has {counted(len(self.front), 'run')}."
        (best,), ((name, _),) = self.front, self.objectives
        return f"The best so far is run {self.numbers[best]}, with {name} = {self.values[best, 0]:.6g}."

    def _robust_sentence(self) -> str:
        if self.yields is None or np.isnan(self.yields).all():
            return ""
        best = self.front[0] if len(self.front) else np.nanargmax(self.yields)
        run, share = f"run {self.numbers[best]}", yield_text(self.yields[best])
        if not self.problem.aims.objectives:
            return f"By the model, {run} has the highest yield, {share}."
        if len(self.front):
            mean = f"{self.objectives[0][0]} is {self.values[best, 0]:.6g}"
            return f"The best robust design is {run}. By the model, its yield is {share}, and {mean}."
        return (
            f"No run has the yield that is asked for. By the model, {run} has the highest, {share}. "
            "Tighten the tolerances, widen the limits or the ranges, or make more runs."
        )

    def summary(self) -> list[str]:
        """The sentences that close a study."""
        lines = [
            f"The study has {counted(len(self.rows), 'run')}, of which {int(self.has_failed.sum()):,} failed."
        ]
        if best := self.best_sentence():
            lines.append(best.replace(" so far", "").replace(" yet", ""))
        if len(self.front) == len(self.objectives) == 1:
            lines.append(
                ", ".join(f"{name} = {cell}" for name, cell in self.cells(self.rows[self.front[0]]).items())
            )
        return lines + self.noise_sentences()

    def noise_sentences(self) -> list[str]:
        """If the fit finds noise: that the best result is partly luck, and the best run by the model."""
        if self.estimate is None:
            return []
        (position, value, (low, high), at_luckiest), name = self.estimate, self.objectives[0][0]
        luck = "The fit finds noise"
        if at_luckiest is not None:
            luck += f", so that result is partly luck: the model estimates {name} = {at_luckiest:.4g} there"
        inputs = [
            f"{bound.name} = {self.cells(self.rows[position])[bound.name]}" for bound in self.problem.ranges
        ]
        return [
            f"{luck}.",
            f"By the model's estimate the best is run {self.numbers[position]}, with {name} = {value:.4g} "
            f"(95%: {low:.4g} to {high:.4g}), at {', '.join(inputs)}.",
        ]

    def scalars(self) -> dict[str, float]:
        """The values for TensorBoard's curves."""
        found = {"failed_share": float(self.has_failed.mean())}
        if len(self.objectives) > 1:
            return found | {"front_runs": len(self.front)}
        return found | ({"best": float(self.values[self.front[0], 0])} if len(self.front) else {})

    def progress_chart(self) -> Chart:
        """The best objective so far by run, or for a front the volume that it dominates."""
        if len(self.objectives) > 1:
            worst = self.costs[self.front].max(0)
            reference = worst + 0.1 * np.maximum(worst - self.costs[self.front].min(0), 1e-3 * abs(worst))
            stops = np.unique(np.linspace(1, len(self.rows), 100).astype(int))
            volumes = [hypervolume(self.costs[:stop], reference) for stop in stops]
            return Chart(
                Axis("run"),
                Axis("hypervolume of the front so far"),
                [Series("line", self.numbers[stops - 1], volumes)],
            )
        ((name, sign),) = self.objectives
        series = [
            Series("dots", self.numbers, self.values[:, 0], "runs that meet the limits"),
            Series("line", self.numbers, sign * np.fmin.accumulate(self.costs[:, 0]), "best so far", 1),
        ]
        return Chart(Axis("run"), Axis(name, bool(spans_decades(self.values[:, 0]))), series)

    def front_charts(self) -> list[Chart]:
        """Each pair of objectives."""
        values, front = self.values, self.values[self.front]
        axes = [Axis(name, bool(spans_decades(values[:, n]))) for n, (name, _) in enumerate(self.objectives)]
        return [
            Chart(
                axes[x],
                axes[y],
                [
                    Series("dots", values[:, x], values[:, y], "other runs"),
                    Series("dots", front[:, x], front[:, y], "front", 1),
                ],
            )
            for x, y in combinations(range(len(axes)), 2)
        ]

    def failure_charts(self) -> list[Chart]:
        """The runs along the inputs in which the failed ones differ most from the others."""
        axes = [Axis(bound.name, bool(bound.knee), bound.labels or None) for bound in self.problem.ranges]
        return failure_charts(axes, self.rows[:, : len(axes)], self.has_failed)


def study_html(findings: StudyFindings, errors: dict[str, float]) -> str:
    """The page. `errors` holds the held-out nmse of each target, if there is a model."""
    has_best, has_failures = bool(len(findings.front)), 0 < findings.has_failed.sum() < len(findings.rows)
    problem, failed = findings.problem, np.flatnonzero(findings.has_failed)
    limits = (*problem.aims.target_limits, *problem.aims.input_limits)
    return page_template("study.html.j2").render(
        findings=findings,
        problem=problem,
        best=[(findings.numbers[n], findings.cells(findings.rows[n])) for n in findings.front],
        limits=list(dict.fromkeys(one.text for one in limits)),
        failed=[(findings.numbers[n], findings.reasons[n]) for n in failed],
        most_failures=_MOST_FAILURES,
        errors=errors,
        progress=_images([findings.progress_chart()] if has_best else []),
        front=_images(findings.front_charts() if has_best else []),
        failures=_images(findings.failure_charts() if has_failures else []),
    )


def _images(charts: list[Chart]) -> list[str]:
    """Each chart as a picture in a data URL. Separate pictures can stack on a narrow screen."""
    with drawing():
        return [data_url(drawn([chart])) for chart in charts]
