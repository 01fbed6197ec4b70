"""The inputs that the model holds best: one design, or the designs of a Pareto front."""

from dataclasses import dataclass, field, replace
from itertools import combinations
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
from torch import Tensor

from vkoga2l.decisions.goal import Goal
from vkoga2l.decisions.optimization.constrained_search import ConstrainedSearch, Demands
from vkoga2l.decisions.pareto import non_dominated
from vkoga2l.decisions.search import POOL
from vkoga2l.decisions.space import Space
from vkoga2l.errors import InputError
from vkoga2l.model.curve_end import CurveEnd
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.success import chance_of
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.ranges import Bounds, as_columns, values_at
from vkoga2l.problem.space_filling import check_whole
from vkoga2l.wording import listed, percent, shown

_STARTS, _STARTS_ON_A_FRONT = 24, 3
_MOST_ON_A_FRONT = 200
_ON_BOUND = 1e-6
_SURE = 0.95
# Without a stated chance, the optimum succeeds with at least this share of the best chance anywhere.
_LEAST_SUCCESS = 0.8
# The share of the best chance that stands in for a chance that cannot be had.
_NEARLY_ALL = 0.999
# How often the margins are widened to reach a stated chance, and the most deviations that they may have.
_ROUNDS, _SAFEST = 6, 6.0
# On a front, the costs that are only capped still count this much, so that none is needlessly high.
_SLIGHT = 1e-4
# Designs whose costs differ by less than this share of the front's extent are the same.
_ALIKE = 1e-4


@dataclass(frozen=True)
class Optimum:
    """A design that `optimize` found.

    Attributes
    ----------
    inputs : the design, by the names of the inputs.
    targets, std, interval : each target's prediction, its deviation and its 95% interval, by name.
    objectives : the predicted value of each objective, by its text.
    feasible : whether the predictions meet the limits, with the chance that was asked for. If they do not,
        the design is the one that misses them least.
    chance : the chance that a run succeeds and meets the limits.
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
    saved: SavedModel, aims: Aims, bounds: Bounds, seed: int, chance: float | None = None, count: int = 1
) -> list[Optimum]:
    """The best design, or for several objectives up to `count` on the front, ordered by the first."""
    check_whole("the seed", seed, 0)
    check_whole("n", count, 1, _MOST_ON_A_FRONT)
    if not aims.objectives:
        raise InputError("name one target or formula, either to minimize or to maximize")
    if chance is not None and not (isinstance(chance, Real) and 0 < chance < 1):
        raise InputError(f"the chance must lie between 0 and 1, as in 0.95, not {chance!r}")
    space = Space.for_search(saved, bounds, aims.input_limits)
    pool = space.limits.pool(2 * POOL, seed)
    optimizer = _Optimizer(space, Goal.of(saved, aims, space.at(pool)), pool, chance)
    places = optimizer.front(count) if len(aims.objectives) > 1 else [optimizer.best(np.ones(1), _STARTS)]
    return [_described(saved, optimizer, place) for place in places]


class _Optimizer:
    def __init__(self, space: Space, goal: Goal, pool: np.ndarray, chance: float | None) -> None:
        self.space, self.goal, self.pool, self.chance = space, goal, pool, chance
        self.safest = float(chance_of(goal.success, space.at(pool)).max())

    def best(self, weights: np.ndarray, starts: int, ceilings: np.ndarray | None = None) -> np.ndarray:
        """The place (1, inputs) with the least weighted cost.

        For a stated chance, each limit and the success get the same risk, which falls until all hold.
        """
        ceilings = np.full(len(weights), np.inf) if ceilings is None else ceilings
        if self.chance is None:
            return self._searched(
                Demands(weights, ceilings, 0.0, self._margin(_LEAST_SUCCESS)), self.pool, starts
            )
        # Failures at random take their share of the risk first.
        wanted = min(self.chance / self.safest, _NEARLY_ALL if self.chance > self.safest else 1)
        risk, pool = 1 - wanted, self.pool
        for _ in range(_ROUNDS):
            safety = min(-NormalDist().inv_cdf(max(risk, 1e-12)), _SAFEST)
            place = self._searched(Demands(weights, ceilings, safety, self._margin(1 - risk)), pool, starts)
            reached = float(self.goal.chance(self.space.at(place))) / self.safest
            if reached >= wanted:
                break
            if not self.is_feasible(place, Demands(weights, ceilings, safety)):
                # The margins cannot be had, so the design should at least be predicted to meet the limits.
                plain = Demands(weights, ceilings, 0.0, self._margin(_LEAST_SUCCESS))
                return place if self.is_feasible(place, plain) else self._searched(plain, pool, starts)
            risk *= 0.98 * (1 - wanted) / (1 - reached)
            pool, starts = np.vstack([place, self.pool]), min(starts, _STARTS_ON_A_FRONT)
        return place

    def front(self, count: int) -> list[np.ndarray]:
        """The best of each cost, and then the best design in the middle of the widest gap, repeatedly."""
        size = self.goal.count
        places = [self.best(weights + _SLIGHT, _STARTS // size) for weights in np.eye(size)]
        demands = Demands(np.ones(size), np.full(size, np.inf))
        if not (ends := [place for place in places if self.is_feasible(place, demands)]):
            return places[:1]
        places, tried = ends, np.empty((0, size))
        for _ in range(3 * count + 1):
            costs = self.goal.values(self.space.at(np.vstack(places)))[:, :size].numpy()
            extent = np.ptp(costs[non_dominated(costs)], axis=0).clip(1e-3)
            kept = non_dominated((costs / extent / _ALIKE).round())
            places, costs = [places[n] for n in kept], costs[kept]
            if not 1 < len(places) < count:
                break
            first, second = (
                costs[list(side)] for side in zip(*combinations(range(len(costs)), 2), strict=True)
            )
            middles = (first + second) / 2
            gaps = np.linalg.norm((middles[:, None] - costs) / extent, axis=2).min(1)
            # A pair with a design between them spans no gap, however far the front is from its chord.
            gaps *= np.where(gaps >= 0.499 * np.linalg.norm((first - second) / extent, axis=1), 1, 1e-3)
            pair = (gaps * ~(middles[:, None] == tried).all(2).any(1)).argmax()
            is_free = np.arange(size) == (abs(first - second)[pair] / extent).argmin()
            tried, self.pool = np.vstack([tried, middles[pair]]), np.vstack([places[-1], self.pool])
            place = self.best(is_free + _SLIGHT, _STARTS_ON_A_FRONT, np.where(is_free, np.inf, middles[pair]))
            if self.is_feasible(place, demands):
                places.append(place)
        return places[:count]

    def is_feasible(self, place: np.ndarray, demands: Demands) -> bool:
        """Whether the design at `place` meets the limits with these `demands`."""
        return bool(
            (
                ConstrainedSearch(self.space, self.goal, demands).columns(self.space.at(place))[0, 1:] <= 0
            ).all()
        )

    def _margin(self, share: float) -> float | None:
        """The margin of success at which its chance is this `share` of the best, or what a limit asks for."""
        if self.goal.success is None:
            return None
        asked = max(condition.least_chance for condition in self.goal.conditions.each)
        share = max(share, min(asked / self.safest, _NEARLY_ALL))
        return min(self.goal.success.margin_for(share * self.safest), _SAFEST)

    def _searched(self, demands: Demands, pool: np.ndarray, starts: int) -> np.ndarray:
        place = ConstrainedSearch(self.space, self.goal, demands).ranked(pool, starts)[:1]
        on_bounds, is_found = self.space.limits.projected(
            np.where(abs(place - place.round()) < 1e-10, place.round(), place)
        )
        return on_bounds if is_found.all() else place


def _described(saved: SavedModel, optimizer: _Optimizer, place: np.ndarray) -> Optimum:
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
        objectives={objective.text: float(objective.formula(row)) for objective in goal.aims.objectives},
    )
    failure = _infeasibility(found, optimizer, x, row, names)
    notices = _notices(found, optimizer, outside, bool(failure))
    return replace(found, feasible=not failure, notices=[failure, *notices] if failure else notices)


def _infeasibility(
    found: Optimum, optimizer: _Optimizer, x: Tensor, row: np.ndarray, names: tuple[str, ...]
) -> str:
    """The sentence that says what the design fails to offer, if anything."""
    missed = []
    for limit in optimizer.goal.aims.target_limits:
        smaller, larger = float(limit.smaller(row)), float(limit.larger(row))
        if smaller <= larger:
            continue
        if limit.smaller.column is not None and not limit.larger.columns:
            missed.append(
                f"{shown(names[limit.smaller.column - len(row)])} is {smaller:.6g}, above {larger:g}"
            )
        elif limit.larger.column is not None and not limit.smaller.columns:
            missed.append(
                f"{shown(names[limit.larger.column - len(row)])} is {larger:.6g}, below {smaller:g}"
            )
        else:
            missed.append(f"{shown(limit.text)} is missed by {smaller - larger:.6g}")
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


def _notices(found: Optimum, optimizer: _Optimizer, outside: list[str], is_infeasible: bool) -> list[str]:
    notices = []
    if not is_infeasible and optimizer.chance is None and found.chance < _SURE * found.success_chance:
        notices.append(
            f"A run has a chance of {_percent_below(found.chance, _SURE)} of meeting the limits. For a "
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
