"""The batch rule: each pick is believed to turn out as predicted, which lowers the variance around it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from vkoga2l.decisions.goal import Goal
from vkoga2l.decisions.optimization.acquisition import Acquisition, confidence_bound, expected_improvement
from vkoga2l.decisions.optimization.regions import GRADIENTS, Region, WholeSpace
from vkoga2l.decisions.pareto import Front, non_dominated
from vkoga2l.decisions.search import POOL, MultistartSearch
from vkoga2l.decisions.space import Space
from vkoga2l.heuristics import Heuristic
from vkoga2l.model.success import Success
from vkoga2l.problem.ranges import coordinates_of, places_of
from vkoga2l.problem.space_filling import new_rows

# Expected improvement seldom runs the predicted optimum itself, so the picks take turns with more trust.
_TURNS = tuple(partial(expected_improvement, trust=trust) for trust in (100.0, 1.0, 30.0, 5.0))
# Once little is left to gain elsewhere, an acquisition would favour likely failures. So a pick also keeps
# this share of the best chance of success anywhere, by a barrier of this height.
_LEAST_SUCCESS, _BARRIER = 0.75, 200.0
# A row within this share of each input's range of a known one is a repeat.
_REPEAT = 2e-6
_MOST_BELIEVED, _SHORTLIST = 500, 4096


def acquisition_for(turn: int) -> Acquisition:
    """The acquisition of the pick with this number."""
    return _TURNS[turn % len(_TURNS)] if Heuristic.TRUSTING_PICKS.is_on else expected_improvement


@dataclass
class KrigingBeliever:
    """Picks runs one at a time. All rows are encoded."""

    whole_space: WholeSpace
    goal: Goal
    front: Front
    finished: Tensor
    pending: Tensor  # The runs that are going on, and the picks so far.
    least_margin: float  # Of success.
    may_repeat: bool
    generator: np.random.Generator

    @classmethod
    def of(
        cls, space: Space, goal: Goal, known: np.ndarray, running: int, seed: int, may_repeat: bool = False
    ) -> "KrigingBeliever":
        """The last `running` of the `known` rows have no results yet, and count as earlier picks."""
        x, pool, least_margin = torch.from_numpy(known), space.limits.pool(POOL, [seed, len(known)]), 0.0
        if success := goal.success:
            least_margin = success.margin_for(_LEAST_SUCCESS * float(success.chance(space.at(pool)).max()))
        values = goal.values(x) if len(x) else x.new_zeros(0, len(goal.factors))
        # The prediction at a run that failed, or that the search cannot reach, is no result to beat.
        allowed = torch.from_numpy(space.can_reach(known)) & likely_to_succeed(success, x, space.at(pool))
        allowed &= goal.lacking_success(x) == 0
        order = (values[:, 0] + 1e3 * goal.excess(values) + 1e6 * ~allowed).argsort(stable=True)
        costs = _feasible_costs(goal, values[allowed])
        front, leaders = Front(costs[on_front := non_dominated(costs)]), x[order[:4]]
        if len(on_front) > 1:
            leaders = x[allowed][on_front[:: len(on_front) // 8 + 1]]
        finished, pending = x.split([len(x) - running, running])
        if len(x):
            is_new = ~goal.predictive.has_seen(x)
            is_new[len(finished) :] = True
            goal = goal.conditioned_on(x[order[is_new[order]][:_MOST_BELIEVED]])
        if not len(on_front):
            stand_in, front = _stand_in_for_a_run(space, goal, pool)
            leaders = torch.cat([stand_in, leaders])
        whole_space = WholeSpace(space, pool, places_of(space.ranges, space.decoded(leaders.numpy())))
        generator = np.random.default_rng([seed, len(known)])
        return cls(whole_space, goal, front, finished, pending, least_margin, may_repeat, generator)

    @property
    def space(self) -> Space:
        return self.whole_space.space

    def with_goal(self, goal: Goal, runs: Tensor) -> "KrigingBeliever":
        """A believer in another model, with these `runs` to beat and no pending ones."""
        costs = _feasible_costs(goal, goal.values(runs)[goal.lacking_success(runs) == 0])
        return replace(self, goal=goal, front=Front(costs[non_dominated(costs)]), pending=runs[:0])

    def pick(self, acquisition: Acquisition, region: Region | None = None) -> Tensor:
        """The best new row of the `region`, or else of the whole space, as (1, d). It may have no row."""
        region = region or self.whole_space
        places = region.ranked(partial(self._cost, acquisition), acquisition, self.generator)
        x = self.space.encoded(self.space.limits.rows_at(places))
        x = x[self._is_new(x)]
        return x[self._first_apart(x, region.apart), None] if len(x) else x

    def among(self, candidates: np.ndarray, count: int, progress: Callable[[int], None]) -> np.ndarray:
        """Indices of at most `count` encoded candidates, best first."""
        known = torch.cat([self.finished, self.pending]).numpy()
        left, first_turn = new_rows(candidates, known), len(known) if count == 1 else 0
        picks: list[int] = []
        while len(left) and len(picks) < count:
            x, cost = (
                torch.from_numpy(candidates[left]),
                partial(self._cost, acquisition_for(first_turn + len(picks))),
            )
            order = torch.cat([cost(block) for block in x.split(_SHORTLIST)]).argsort(stable=True)
            order = order[: _SHORTLIST + count + len(known)]
            order = order[self._is_new(x[order])]
            if not len(order):
                break
            best = self._first_apart(x[order], self.whole_space.apart)
            picks.append(left[order[best]])
            self.believe(x[order[best], None])
            left = np.delete(left[order.numpy()], best)
            progress(len(picks))
        return np.array(picks, dtype=np.int64)

    def believe(self, x: Tensor) -> None:
        """Count encoded rows as running."""
        if not len(x):
            return
        self.pending, self.goal = torch.cat([self.pending, x]), self.goal.conditioned_on(x)
        values = self.goal.values(x)[self.goal.lacking_success(x) == 0]
        self.front = self.front.extended(_feasible_costs(self.goal, values))

    def _cost(self, acquisition: Acquisition, x: Tensor) -> Tensor:
        cost = acquisition(self.goal, self.front, x)
        if self.goal.success is None:
            return cost
        risk = (self.least_margin - self.goal.success.margin(x)).relu()
        return cost + _BARRIER * risk * (1 + risk)

    def _is_new(self, x: Tensor) -> np.ndarray:
        """Which rows are not known, picked or a center. A model knows only the centers of its runs."""
        if self.may_repeat:
            return np.ones(len(x), dtype=bool)
        is_apart = self._distances(x, torch.cat([self.finished, self.pending]), _REPEAT) > _REPEAT
        return is_apart & ~self.goal.predictive.is_center(x).numpy()

    def _first_apart(self, x: Tensor, apart: float) -> int:
        """The index of the first row that is not close to an earlier pick; 0 if all are close."""
        return int((self._distances(x, self.pending, apart) > apart).argmax())

    def _distances(self, x: Tensor, others: Tensor, reach: float) -> np.ndarray:
        """The distances to the nearest other within `reach`, by the input that differs most."""
        if not len(others) or not len(x):
            return np.full(len(x), np.inf)
        new, old = (coordinates_of(self.space.ranges, self.space.decoded(one.numpy())) for one in (x, others))
        return KDTree(old).query(new, p=np.inf, distance_upper_bound=2 * reach)[0]


def _feasible_costs(goal: Goal, values: Tensor) -> np.ndarray:
    """The costs among a goal's `values`, with NaN where a limit is missed."""
    return values[:, : goal.count].where(goal.excess(values)[:, None] == 0, torch.nan).numpy()


def _stand_in_for_a_run(space: Space, goal: Goal, pool: np.ndarray) -> tuple[Tensor, Front]:
    """With no run to beat: the best design one deviation on the safe side, and its front, if any."""
    empty = Front(np.empty((0, goal.count)))
    x = space.at(
        MultistartSearch(space, partial(confidence_bound, goal, empty), GRADIENTS).ranked(pool, 1)[:1]
    )
    values, deviations, _ = goal.outlook(x)
    values[:, : goal.count] += deviations[:, : goal.count]
    return x, empty.extended(_feasible_costs(goal, values))


def likely_to_succeed(success: Success | None, x: Tensor, pool: Tensor) -> Tensor:
    """(rows,): whether runs at x succeed at least half as often as those at the best of the `pool`."""
    if success is None or not len(x):
        return x.new_ones(len(x), dtype=torch.bool)
    return success.chance(x) >= success.chance(pool).max() / 2
