"""A study's next runs towards its aims: from the whole model, and from a local one around the best run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from vkoga2l.decisions.goal import Goal, involved_targets
from vkoga2l.decisions.optimization.acquisition import expected_improvement
from vkoga2l.decisions.optimization.batch import KrigingBeliever, acquisition_for
from vkoga2l.decisions.optimization.regions import TrustRegion
from vkoga2l.decisions.robust_goal import RobustGoal
from vkoga2l.decisions.space import Space
from vkoga2l.heuristics import Heuristic
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.problem.problem import Problem
from vkoga2l.problem.ranges import encoded_rows, places_of
from vkoga2l.study.local_model import LocalModel
from vkoga2l.study.noise import Noise, noise_of, twin_of

# The local picks of a cycle, as the radius of the trust region and the trust in the local model.
# One pick from the whole model follows them.
_LOCAL_TURNS = ((1.0, 30.0), (2.2, 10.0), (0.4, 3.0))
# The radius starts at this distance in places. A gain lets it grow to this many times the step that made it,
# and as many runs without a gain as there are inputs shrink it by this factor.
_FIRST_RADIUS, _GROWTH, _SHRINKAGE = 0.3, 1.4, 0.5
# It stays between these shares of the distance within which the local model has its nearest runs.
_RADII = (0.1, 2.0)
# The local phase has converged when its trust region is within this share of every range.
_CONVERGED = 3e-5
# In ranking the runs, missing the limits by one spread weighs as much as this many spreads of the cost.
_PENALTY = 3.0
_SAMPLE_ROWS = 256


@dataclass
class NextRuns:
    saved: SavedModel
    problem: Problem  # It has an objective, and the model's targets.
    space: Space
    finished: np.ndarray  # (runs, inputs + the model's targets), with NaN for a missing result.
    fitted_runs: int  # The model was fitted to so many of the first, and is conditioned on the others.
    first_runs: int  # So many only filled space.
    running: np.ndarray  # (runs, inputs)
    seed: int

    def values(self, count: int) -> np.ndarray:
        """The inputs (rows, inputs) of at most `count` runs."""
        known = np.vstack([self._x.numpy(), encoded_rows(self.space.ranges, self.running)])
        may_repeat = self._noise == Noise.CONFIRMED
        whole = KrigingBeliever.of(self.space, self._goal, known, len(self.running), self.seed, may_repeat)
        picks = [self._twin()]
        whole.believe(picks[0])
        local = None if may_repeat else self._local_phase(whole)
        for turn in range(len(known) + len(picks[0]), len(known) + count):
            cycle, step = divmod(turn, len(_LOCAL_TURNS) + 1)
            x = local.pick(step) if local and step < len(_LOCAL_TURNS) else picks[0][:0]
            if not len(x):
                # With noise, trusting picks would pile up on a predicted optimum that is itself uncertain.
                acquisition = (
                    expected_improvement if may_repeat else acquisition_for(cycle if local else turn)
                )
                x = whole.pick(acquisition)
            if not len(x):
                break
            picks.append(x)
            whole.believe(x)
            if local:
                local.believe_if_near(x)
        return self.space.decoded(torch.cat(picks).numpy())

    @cached_property
    def _inputs(self) -> np.ndarray:
        return self.finished[:, : len(self.space.ranges)]

    @cached_property
    def _x(self) -> Tensor:
        return torch.from_numpy(encoded_rows(self.space.ranges, self._inputs))

    @cached_property
    def _y(self) -> Tensor:
        """(runs, involved targets), standardized."""
        y = torch.from_numpy(self.finished[:, len(self.space.ranges) :])
        return self.saved.predictor.transform.to_standard(y)[
            :, involved_targets(self.saved, self.problem.aims)
        ]

    @cached_property
    def _has_results(self) -> np.ndarray:
        return ~self._y.isnan().any(1).numpy()

    @cached_property
    def _goal(self) -> Goal:
        aims, sample = self.problem.aims, self.space.at(self.space.limits.pool(_SAMPLE_ROWS, self.seed))
        if tolerances := self.problem.tolerances:
            robust = RobustGoal.with_tolerances(self.saved, aims, tolerances, sample)
            goal: Goal = robust.with_margin_for(tolerances.chance)
        else:
            goal = Goal.of(self.saved, aims, sample)
        return goal.conditioned_on(self._x[self.fitted_runs :], self._y[self.fitted_runs :])

    @cached_property
    def _noise(self) -> Noise:
        rows, ranges = self._has_results, self.saved.ranges or self.space.ranges
        return noise_of(self._goal.predictive, ranges, self._inputs[rows], self._x[rows], self._y[rows])

    @cached_property
    def _columns(self) -> Tensor:
        """(runs, columns): the goal's values by the runs' own results."""
        return self._goal.columns(self._x, self._y)

    @cached_property
    def _merits(self) -> np.ndarray:
        """(runs,), lower is better. It is infinite for a run without results, beyond reach, or not passed."""
        missed = self._goal.excess(self._columns) + self._goal.lacking_success(self._x)
        merits = (self._columns[:, 0] + _PENALTY * missed).numpy()
        is_allowed = self.space.can_reach(self._x.numpy())
        # A limit that is pass or fail has no column.
        for limit in set(self.problem.aims.target_limits) - set(self._goal.aims.target_limits):
            is_allowed &= limit.holds(self.finished.T)
        return np.where(self._has_results & is_allowed, merits, np.inf)

    @cached_property
    def _ranking(self) -> np.ndarray:
        """The runs whose merit is finite, best first."""
        return self._merits.argsort(kind="stable")[: np.isfinite(self._merits).sum()]

    def _twin(self) -> Tensor:
        """(1, d): the best run's twin, if noise is in doubt and no run is going to settle it. Else (0, d)."""
        if self._noise != Noise.FITTED or not len(self._ranking) or not Heuristic.TWIN_RUN.is_on:
            return self._x[:0]
        ranges, finished = self.space.ranges, places_of(self.space.ranges, self._inputs)
        if any(
            (abs(finished - place).max(1) < _CONVERGED).any() for place in places_of(ranges, self.running)
        ):
            return self._x[:0]
        best = self._inputs[self._ranking[:1]]
        twin = twin_of(ranges, best, len(finished))
        return self.space.encoded(twin if self.space.limits.hold(twin).all() else best)

    def _local_phase(self, whole: KrigingBeliever) -> "_LocalPhase | None":
        """None for a front, with too few runs like the best one, and once it has converged."""
        ranges, goal = self.space.ranges, self._goal
        is_moving = np.array([bound.count > 1 and not bound.choices for bound in ranges])
        if goal.count > 1 or not len(self._ranking) or all(bound.count < np.inf for bound in ranges):
            return None
        best = self._inputs[self._ranking[0]]
        is_alike = (self._inputs == best)[:, ~is_moving].all(1)
        # Runs beyond the ranges or the limits on the inputs inform the model too.
        others = np.setdiff1d(np.flatnonzero(self._has_results), self._ranking)
        runs = np.concatenate([self._ranking, others])
        runs = runs[is_alike[runs]]
        if len(runs) < is_moving.sum() + 3 or not Heuristic.LOCAL_PHASE.is_on:
            return None
        scaling = self._scaling(best, is_moving)
        model = LocalModel.around(self._x[runs], scaling, self._columns[runs])
        metric, u = model.metric[scaling.factor != 0].numpy(), (scaling(self._x) @ model.metric).numpy()
        first_radius = _FIRST_RADIUS * np.exp(np.linalg.slogdet(metric)[1] / len(metric))
        radius = _radius(u[is_alike], self._merits[is_alike], is_alike[: self.first_runs].sum(), first_radius)
        axes = np.zeros((len(metric), len(ranges)))
        axes[:, is_moving] = radius * np.linalg.inv(metric)
        if abs(axes).max() < _CONVERGED:
            return None
        nearest = runs[model.nearest.numpy()]
        to_beat = self._x[nearest[np.isfinite(self._merits[nearest])]]
        # Limits that nearby runs miss decide where the optimum is, and the whole model knows them better.
        is_on_a_limit = bool(goal.excess(self._columns[nearest[-2 * len(metric) :]]).any())
        if not (is_on_a_limit and Heuristic.WHOLE_MODEL_ON_LIMITS.is_on):
            goal = goal.of_columns(model.predictive)
        elif isinstance(goal, RobustGoal):
            # Margins that follow the model's slopes would follow its errors too, and keep the steps short.
            goal = goal.frozen_at(self._x[self._ranking[:1]])
        phase = _LocalPhase(
            whole.with_goal(goal, to_beat),
            TrustRegion(self.space, places_of(ranges, best[None])[0], axes),
            lambda x: scaling(x) @ model.metric / radius,
        )
        for row in whole.pending:
            phase.believe_if_near(row[None])
        return phase

    def _scaling(self, best: np.ndarray, is_moving: np.ndarray) -> Scaling:
        """From encoded rows to the places of the inputs that move, less those of the `best` design."""
        space, knees, factors = self.space, *self._x.new_zeros(2, self._x.shape[1])
        for bound, column, value, moves in zip(space.ranges, space.firsts, best, is_moving, strict=True):
            if moves:
                knees[column] = bound.knee
                factors[column] = (np.hypot(value, bound.knee) if bound.knee else 1) / bound.slope(
                    value[None]
                )[0]
        bent = Scaling("standard", torch.zeros_like(knees), torch.ones_like(knees), knees)
        return replace(bent, shift=bent(space.encoded(best[None]))[0], factor=factors)


def _radius(u: np.ndarray, merits: np.ndarray, first_runs: int, radius: float) -> float:
    """That of the trust region, from going through the runs (runs, k) in their order.

    A study thus needs no state but its runs, and can go on from any table.
    """
    best = int(merits[: max(first_runs, 1)].argmin())
    for run in range(first_runs, len(u)):
        step = float(np.linalg.norm(u[run] - u[best]))
        if merits[run] < merits[best]:
            best, radius = run, max(radius, _GROWTH * step)
        elif step <= 4 * radius:
            radius *= _SHRINKAGE ** (1 / u.shape[1])
    return float(np.clip(radius, *_RADII))


@dataclass
class _LocalPhase:
    believer: KrigingBeliever
    region: TrustRegion
    coordinates: Callable[[Tensor], Tensor]  # Of encoded rows. The region is their unit ball.

    def pick(self, turn: int) -> Tensor:
        """The first turn keeps the goal's margin of success. The others find out where runs begin to fail."""
        (radius, trust), believer = _LOCAL_TURNS[turn], self.believer
        if turn == 0:
            believer = replace(
                believer, least_margin=max(believer.least_margin, believer.goal.success_margin)
            )
        region = replace(self.region, axes=radius * self.region.axes)
        return believer.pick(partial(expected_improvement, trust=trust), region)

    def believe_if_near(self, x: Tensor) -> None:
        """Count a row (1, d) as running. The local model knows nothing of one that is far away."""
        reach = max(radius for radius, _ in _LOCAL_TURNS)
        if self.coordinates(x).norm() <= 1.01 * reach:
            self.believer.believe(x)
