"""The inputs that the model holds best: one design, or the designs of a Pareto front."""

from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any

import numpy as np
from torch import Tensor

from vkoga2l.decisions.goal import Goal
from vkoga2l.decisions.optimization.optimizer import STARTS, Optimizer, RobustOptimizer
from vkoga2l.decisions.robust_goal import RobustGoal
from vkoga2l.decisions.search import POOL
from vkoga2l.decisions.space import Space
from vkoga2l.errors import InputError
from vkoga2l.model.curve_end import CurveEnd
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.success import chance_of
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.ranges import Bounds, as_columns, values_at
from vkoga2l.problem.space_filling import check_whole
from vkoga2l.problem.tolerances import Tolerances, check_chance
from vkoga2l.wording import listed, percent, shown

_MOST_ON_A_FRONT = 200
_ON_BOUND = 1e-6
_SURE = 0.95
# A yield gets a notice if the model's error could lower it by this much.
_DOUBTFUL_YIELD = 0.1


@dataclass(frozen=True)
class Optimum:
    """A design that `optimize` found.

    Attributes
    ----------
    inputs : the design, by the names of the inputs.
    targets, std, interval : each target's prediction, its deviation and its 95% interval, by name.
    objectives : the predicted value of each objective, by its text. With tolerances, it is their mean.
    feasible : whether the predictions meet the limits, with the chance that was asked for. If they do not,
        the design is the one that misses them least.
    chance : the chance that a run succeeds and meets the limits. With tolerances, it is the yield.
    success_chance : the chance that a run gives the targets that the objectives and limits need.
    on_bound : the inputs that lie at an end of their range.
    far : whether the design is outside the training range, or far from every run.
    notices : sentences on what makes the design doubtful.
    """

    inputs: dict[str, Any]
    targets: dict[str, float]
    std: dict[str, float]
    interval: dict[str, tuple[float, float]]
    feasible: bool
    chance: float
    on_bound: list[str]
    far: bool
    notices: list[str]
    success_chance: float = 1.0
    objectives: dict[str, float] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from the release with model format 2 has no objectives.
        vars(self).update({"objectives": {}} | state)


def optimize(
    saved: SavedModel,
    aims: Aims,
    bounds: Bounds,
    seed: int,
    chance: float | None = None,
    count: int = 1,
    tolerances: Tolerances | None = None,
) -> list[Optimum]:
    """The best design, or for several objectives up to `count` on the front, ordered by the first."""
    check_whole("the seed", seed, 0)
    check_whole("n", count, 1, _MOST_ON_A_FRONT)
    check_chance(chance)
    if not aims.objectives and not tolerances:
        raise InputError("name one target or formula, either to minimize or to maximize")
    space = Space.for_search(saved, bounds, aims.input_limits)
    pool = space.limits.pool(2 * POOL, seed)
    if tolerances:
        goal = RobustGoal.with_tolerances(saved, aims, tolerances, space.at(pool))
        optimizer: Optimizer = RobustOptimizer(space, goal, pool, chance)
    else:
        optimizer = Optimizer(space, Goal.of(saved, aims, space.at(pool)), pool, chance)
    if len(aims.objectives) > 1:
        places = optimizer.front(count)
    elif isinstance(optimizer, RobustOptimizer) and not aims.objectives:
        places = [optimizer.of_highest_yield()]
    else:
        places = [optimizer.best(np.ones(1), STARTS)]
    return [_described(saved, optimizer, place) for place in places]


def _described(saved: SavedModel, optimizer: Optimizer, place: np.ndarray) -> Optimum:
    space, goal, names = optimizer.space, optimizer.goal, saved.schema.targets
    values = space.settled(values_at(space.ranges, place))
    x, predictive = space.encoded(values), saved.predictive
    mean = saved.predictor.mean(x)[0].tolist()
    row, is_active = np.concatenate([values[0], mean]), space.is_active(x[0])
    on_bound = [
        bound.name
        for bound, value, at, counts in zip(space.ranges, values[0], place[0], is_active, strict=True)
        if counts
        and bound.count > 1
        and not bound.choices
        and (value in (bound.low, bound.high) or min(at, 1 - at) < _ON_BOUND)
    ]
    beyond = saved.beyond_range(x)[0]
    outside = [
        bound.name for bound, span in zip(space.ranges, space.schema.spans, strict=True) if beyond[span].any()
    ]
    found = Optimum(
        {name: cells[0].item() for name, cells in as_columns(space.ranges, values).items()},
        dict(zip(names, mean, strict=True)),
        dict(zip(names, predictive.std(x)[0].tolist(), strict=True)),
        dict(zip(names, map(tuple, predictive.interval(x, _SURE)[0].T.tolist()), strict=True)),
        feasible=True,
        chance=float(goal.chance(x)),
        on_bound=on_bound,
        far=bool(outside or goal.predictive.is_far(x)),
        notices=[],
        success_chance=float(chance_of(goal.conditions.results, x)),
        objectives=objective_values(saved, goal, x),
    )
    if isinstance(optimizer, RobustOptimizer) and optimizer.chance:
        failure = _low_yield(found, optimizer.chance)
    else:
        failure = _infeasibility(found, optimizer, x, row, names)
    notices = _notices(found, optimizer, outside, bool(failure))
    if isinstance(goal, RobustGoal) and not failure:
        notices += _doubts_about_the_yield(found, goal, x)
    return replace(found, feasible=not failure, notices=[failure, *notices] if failure else notices)


def objective_values(saved: SavedModel, goal: Goal, x: Tensor) -> dict[str, float]:
    """The prediction of each objective at an encoded design (1, d), or with tolerances its mean."""
    parts = goal.scatter.parts(x)[:, 0] if isinstance(goal, RobustGoal) else x
    rows = np.hstack([Space.of(saved, None).decoded(parts.numpy()), saved.predictor.mean(parts).numpy()])
    return {one.text: float(np.mean(one.formula(rows.T))) for one in goal.aims.objectives}


def _low_yield(found: Optimum, wanted: float) -> str:
    """The sentence that says that the yield cannot be had, if that is so."""
    if found.chance >= wanted:
        return ""
    return (
        f"Infeasible: no design was found with a yield of {100 * wanted:g}%. This one has the highest, "
        f"{_percent_below(found.chance, wanted)}. Tighten the tolerances, widen the limits or the ranges, or "
        "make more runs near it if its error bars are wide."
    )


def _doubts_about_the_yield(found: Optimum, goal: RobustGoal, x: Tensor) -> list[str]:
    """A search favours designs that the model flatters, and that error does not average out over parts."""
    least = goal.cautious_yield(x, NormalDist().inv_cdf(_SURE))
    if least >= found.chance - _DOUBTFUL_YIELD:
        return []
    return [
        f"The model's error is large beside the scatter, so the real yield may be as low as {least:.0%}. "
        "Make runs near this design, and optimize again."
    ]


def _infeasibility(
    found: Optimum, optimizer: Optimizer, x: Tensor, row: np.ndarray, names: tuple[str, ...]
) -> str:
    """The sentence that says what the design fails to offer, if anything."""
    missed = []
    for limit in optimizer.goal.aims.target_limits:
        smaller, larger = float(limit.smaller(row)), float(limit.larger(row))
        if smaller <= larger:
            continue
        column, sign, bound = limit.as_bound()
        if column is None or column < len(found.inputs):
            missed.append(f"{shown(limit.text)} is missed by {smaller - larger:.6g}")
        else:
            side = "above" if sign > 0 else "below"
            missed.append(f"{shown(names[column - len(row)])} is {row[column]:.6g}, {side} {bound:g}")
    for condition in optimizer.goal.conditions.each:
        if (chance := float(condition.model.chance(x))) < condition.least_chance - 1e-6:
            text = _percent_below(chance, condition.least_chance)
            missed.append(f"{shown(condition.limits[0].text)} is met with a chance of {text}")
    if missed:
        return f"Infeasible: no inputs were found that meet the limits. At best, {'; '.join(missed)}."
    if optimizer.chance is not None and found.chance < optimizer.chance - 1e-6:
        return (
            f"Infeasible: no inputs were found that succeed and meet the limits with a chance of "
            f"{100 * optimizer.chance:g}%. These have {_percent_below(found.chance, optimizer.chance)}. "
            "More runs near them would narrow the error bars."
        )
    return ""


def _percent_below(chance: float, wanted: float) -> str:
    """A chance as a percentage, with enough digits to show that it is less than `wanted`."""
    return percent(chance, min(3 * (wanted - chance), 3 * (1 - chance), 0.1))


def _notices(found: Optimum, optimizer: Optimizer, outside: list[str], is_infeasible: bool) -> list[str]:
    notices = []
    lacks_a_margin = optimizer.chance is None and found.chance < _SURE * found.success_chance
    if found.objectives and lacks_a_margin and not is_infeasible:
        notices.append(
            f"A {'part' if isinstance(optimizer, RobustOptimizer) else 'run'} has a chance of "
            f"{_percent_below(found.chance, _SURE)} of meeting the limits. For a "
            "margin, ask for a chance, as with --chance 0.95."
        )
    results, pool = optimizer.goal.conditions.results, optimizer.space.at(optimizer.pool)
    if found.success_chance < _SURE * float(chance_of(results, pool).max()):
        has_ends = any(isinstance(one.model, CurveEnd) for one in optimizer.goal.conditions.each)
        edge = "the end of its curve, or runs that failed" if has_ends else "runs that failed"
        notices.append(
            f"The optimum is near {edge}, and a run there succeeds with a chance of "
            f"{found.success_chance:.0%}."
        )
    if found.on_bound:
        notices.append(
            f"The optimum is on a bound of {listed(found.on_bound)}. A wider range may hold a better design."
        )
    if found.far:
        where = f", outside the training range of {listed(outside)}" if outside else ""
        notices.append(f"The optimum is far from the runs{where}. Confirm it with a run.")
    return notices
