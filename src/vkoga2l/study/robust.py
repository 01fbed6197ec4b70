"""A study with tolerances: which of its runs are robust designs, and the runs that raise the yield."""

from dataclasses import replace

import numpy as np
import torch

from vkoga2l.decisions.optimization.optimizer import RobustOptimizer
from vkoga2l.decisions.optimization.optimum import objective_values
from vkoga2l.decisions.optimization.suggestions import Suggestions
from vkoga2l.decisions.robust_goal import RobustGoal
from vkoga2l.decisions.space import Space
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.problem import Problem
from vkoga2l.problem.ranges import Range, coordinates_of, encoded_rows

_POOL = 1024
# A design within this share of each range of a known run is that run.
_SAME = 1e-3


def robust_costs(saved: SavedModel, problem: Problem, runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The costs (runs, 1) of the runs' designs by the model, and their yields (runs,).

    A cost is that of the objective's mean, and is NaN where the yield is too low. Without an objective it
    is the negative yield.
    """
    problem, runs = problem.for_targets(saved.schema.targets, runs)
    space, values = Space.for_search(saved, None, problem.aims.input_limits), runs[:, : len(problem.ranges)]
    goal, x = _goal(saved, problem, space), torch.from_numpy(encoded_rows(problem.ranges, values))
    is_eligible = problem.is_eligible(runs) & space.allows(x.numpy())
    yields = np.where(is_eligible, goal.chance(x).numpy(), np.nan)
    if not problem.aims.objectives:
        return -yields[:, None], yields
    (objective,), chance = problem.aims.objectives, problem.tolerances and problem.tolerances.chance
    is_robust = yields >= chance if chance else is_eligible & (goal.excess(goal.values(x)) == 0).numpy()
    costs = np.full((len(runs), 1), np.nan)
    for run in np.flatnonzero(is_robust):
        costs[run] = objective.sign * objective_values(saved, goal, x[run, None])[objective.text]
    return costs, yields


def runs_for_the_yield(
    saved: SavedModel, problem: Problem, space: Space, known: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """At most `count` rows of inputs: the design with the highest yield, and then some of its parts."""
    goal, pool = _goal(saved, problem, space), space.limits.pool(_POOL, [seed, len(known)])
    rows = space.limits.rows_at(RobustOptimizer(space, goal, pool, None).of_highest_yield())
    parts = space.decoded(goal.scatter.parts(space.encoded(rows))[:, 0].numpy())
    gaps = abs(coordinates_of(space.ranges, known) - coordinates_of(space.ranges, rows)).max(1)
    if gaps.min() < _SAME:
        rows = rows[:0]
    if len(rows) == count:
        return rows
    box = {bound.name: _narrowed(bound, column) for bound, column in zip(space.ranges, parts.T, strict=True)}
    taken, aims = (
        encoded_rows(space.ranges, np.vstack([known, rows])),
        Aims((), (), problem.aims.input_limits),
    )
    return np.vstack([rows, Suggestions(saved, count - len(rows), taken, aims, box, seed).values()])


def _goal(saved: SavedModel, problem: Problem, space: Space) -> RobustGoal:
    assert problem.tolerances
    sample = space.at(space.limits.pool(_POOL, 0))
    return RobustGoal.with_tolerances(saved, problem.aims, problem.tolerances, sample)


def _narrowed(bound: Range, values: np.ndarray) -> Range:
    """The part of a range that the `values` span. One of choices or whole numbers keeps their middle."""
    if bound.count < np.inf:
        middle = bound.values(bound.places(np.median(values)[None]))
        return Range.among(bound.name, middle.tolist(), bound.kind, bound.labels)
    return replace(bound, low=max(bound.low, values.min()), high=min(bound.high, values.max()))
