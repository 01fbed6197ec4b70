"""The inputs that the model holds best."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from vkoga2l.data.designs import check_whole, spread_places
from vkoga2l.data.ranges import as_columns, values_at
from vkoga2l.decisions.goal import Goal, Limits, Target, excess
from vkoga2l.decisions.search import POOL, MultistartSearch, moved
from vkoga2l.decisions.space import Bounds, Space
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.wording import listed, shown

_STARTS = 24
# Limits are aimed at from this far inside, so that rounding does not break them.
_MARGIN = 1e-7
_PENALTY = 1e6
_ON_BOUND = 1e-6
_SURE = 0.95


@dataclass(frozen=True)
class Optimum:
    inputs: dict[str, Any]
    targets: dict[str, float]
    std: dict[str, float]
    interval: dict[str, tuple[float, float]]  # 95%
    feasible: bool  # Whether the predictions meet the limits.
    chance: float  # That a run will.
    on_bound: list[str]
    far: bool  # From the runs.
    notices: list[str]


def optimize(
    saved: SavedModel, minimize: Target, maximize: Target, subject_to: Limits, bounds: Bounds, seed: int
) -> Optimum:
    """The best inputs within the bounds and limits, by local descents from many starts."""
    check_whole("the seed", seed, 0)
    space = Space.for_search(saved, bounds)
    pool = spread_places(len(space.ranges), 2 * POOL, seed)
    goal = Goal.of(saved, minimize, maximize, subject_to, space.at(pool))
    place = _WithinLimits(space, goal).ranked(pool, _STARTS)[:1]
    return _described(saved, space, goal, np.where(abs(place - place.round()) < 1e-10, place.round(), place))


class _WithinLimits(MultistartSearch):
    """Descends by SLSQP, with the model's own gradients."""

    def __init__(self, space: Space, goal: Goal) -> None:
        def cost(x: Tensor) -> Tensor:
            values = goal.values(x)
            return values[:, 0] + _PENALTY * excess(values)

        super().__init__(space, cost)
        self.goal = goal

    def descend(self, start: np.ndarray, free: np.ndarray) -> np.ndarray:
        space, goal = self.space, self.goal

        @lru_cache(1)
        def at(*free_places: float) -> tuple[np.ndarray, np.ndarray]:
            values = values_at(space.ranges, moved(start, free, np.array(free_places))[None], rounded=False)
            x, slopes = (
                space.encoded(values),
                np.concatenate([space.ranges[n].slope(values[:, n]) for n in free]),
            )
            gradients = goal.gradients(x)[0].numpy()[:, space.firsts][:, free] * slopes
            return goal.values(x)[0].numpy() + _MARGIN, gradients

        def missed(free_places: np.ndarray) -> tuple[float, np.ndarray]:
            values, gradients = at(*free_places)
            over = values[1:].clip(0)
            return over @ over, 2 * over @ gradients[1:]

        cube, ends = [(0, 1)] * len(free), [start[free]]
        if missed(ends[0])[0]:
            ends.append(minimize(missed, ends[0], jac=True, bounds=cube, tol=1e-14).x)
        if missed(ends[-1])[0] < 1e-6:
            limits = {"type": "ineq", "fun": lambda u: -at(*u)[0][1:], "jac": lambda u: -at(*u)[1][1:]}
            found = minimize(
                lambda free_places: (at(*free_places)[0][0], at(*free_places)[1][0].copy()),
                ends[-1],
                jac=True,
                method="SLSQP",
                bounds=cube,
                constraints=[limits] if goal.limits else [],
                options={"ftol": 1e-10, "maxiter": 60},
            )
            ends.append(found.x)
        return ends[self.costs(np.array([moved(start, free, end) for end in ends]), False).argmin()]


def _described(saved: SavedModel, space: Space, goal: Goal, place: np.ndarray) -> Optimum:
    predictor, names, values = saved.predictor, saved.schema.targets, values_at(space.ranges, place)
    x = space.encoded(values)
    mean, deviations = predictor.mean(x)[0].tolist(), goal.deviations(goal.predictor.standardized_variance(x))
    chance = float(goal.log_chance(goal.values(x), deviations).exp())
    missed = [
        f"{shown(names[target])} is {mean[target]:.6g}, {'above' if sign > 0 else 'below'} {value:g}"
        for target, sign, value in goal.limits
        if sign * (mean[target] - value) > 0
    ]
    on_bound = [
        bound.name
        for bound, value, at in zip(space.ranges, values[0], place[0], strict=True)
        if bound.count > 1
        and not bound.choices
        and (value in (bound.low, bound.high) or min(at, 1 - at) < _ON_BOUND)
    ]
    beyond = ((x < saved.low) | (x > saved.high))[0]
    outside = [
        bound.name for bound, span in zip(space.ranges, space.schema.spans, strict=True) if beyond[span].any()
    ]
    far = bool(outside) or any(
        _is_far(term, x) for term in goal.predictor.variance_terms if term.role == "fit"
    )

    notices = []
    if missed:
        notices.append(
            f"Infeasible: no inputs were found that meet the limits. At best, {'; '.join(missed)}."
        )
    elif chance < _SURE:
        notices.append(
            f"A run has a chance of {chance:.0%} of meeting the limits. Tighten them for a margin."
        )
    if on_bound:
        notices.append(f"The optimum is on a bound of {listed(on_bound)}.")
    if far:
        where = f", outside the training range of {listed(outside)}" if outside else ""
        notices.append(f"The optimum is far from the runs{where}. Confirm it with a run.")
    return Optimum(
        {name: cells[0].item() for name, cells in as_columns(space.ranges, values).items()},
        dict(zip(names, mean, strict=True)),
        dict(zip(names, predictor.std(x)[0].tolist(), strict=True)),
        dict(zip(names, map(tuple, predictor.interval(x, _SURE)[0].T.tolist()), strict=True)),
        not missed,
        chance,
        on_bound,
        far,
        notices,
    )


def _is_far(term: VarianceTerm, x: Tensor) -> bool:
    """Farther from a center than nine in ten centers are from their nearest, in the learned metric."""
    some = term.centers[:: len(term.centers) // 500 + 1]
    spacing = torch.cdist(some, term.centers).kthvalue(min(2, len(term.centers)), 1).values
    return bool(Translates.exact(term.centers).nearest(term.embed(x))[0] > spacing.quantile(0.9).square())
