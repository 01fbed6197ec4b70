"""The next runs towards a goal: expected improvement, times the chances of success and of meeting the limits.

With several objectives, the improvement is that of the volume which the Pareto front dominates.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from vkoga2l.decisions.conditioned_variance import ConditionedVariance
from vkoga2l.decisions.goal import Goal
from vkoga2l.decisions.pareto import log_volume_gain, non_dominated, open_boxes
from vkoga2l.decisions.search import POOL, MultistartSearch, best_apart
from vkoga2l.decisions.space import Space
from vkoga2l.model.success import JointSuccess, SuccessModel
from vkoga2l.numerics.greedy import Progress
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.problem.ranges import are_covered, coordinates_of, places_of
from vkoga2l.problem.space_filling import new_rows

# Error bars from few rows may be far too wide or too narrow, so the picks take turns in scaling them. Each
# turn has a factor for the objectives and one for the limits. The first pick of a batch all but ignores the
# objectives' bars, and so confirms the predicted optimum.
_TURNS = ((0.001, 0.2), (0.03, 0.2), (0.2, 0.2), (1.0, 1.0), (0.1, 0.2))
# A batch with a pick for every turn can spare its first one for a design that is sure to meet the limits.
_SAFE_TURN = (0.001, 1.0)
# A failed run teaches nothing about the targets, and an optimum often lies at the edge of the failures, where
# the improvement looks large. So the chance of success counts with this power.
_SUCCESS_POWER = 3
# Once little is left to gain elsewhere, even that would favour likely failures. So a pick also keeps this
# share of the best chance of success anywhere, by a barrier of this height.
_LEAST_SUCCESS, _BARRIER = 0.75, 200.0
# The volume of a front is measured up to its worst costs, plus this share of its extent or of one spread.
_BEYOND_THE_FRONT = 0.25
_STARTS, _OFFSPRING = 4, 64
# The powers of ten, in ranges, up to which the rounds of the search scatter points around the best ones.
_REACHES = (-0.7, -1.0, -1.4, -1.8)
# Shares of an input's range: a row this near a known one is a repeat, and picks keep farther apart.
_REPEAT, _APART = 1e-5, 0.01
_MOST_KNOWN, _FRONT_BUDGET = 500, 600
_SHORTLIST = 4096


class KrigingBeliever:
    """Picks a batch of runs. Each is believed to turn out as predicted, which lowers the variance nearby.

    The last `running` of the `known` rows have no results yet, and count as earlier picks.
    """

    def __init__(
        self,
        space: Space,
        goal: Goal,
        known: np.ndarray,
        count: int,
        seed: int,
        progress: Progress | None = None,
        running: int = 0,
    ) -> None:
        self.space, self.goal, self.known, self.count, self.seed = space, goal, known, count, seed
        self.progress = progress
        x = torch.from_numpy(known)
        self.running = x[len(x) - running :]
        values = goal.values(x) if len(x) else x.new_zeros(0, len(goal.factors))
        self.pool = space.limits.pool(POOL, [seed, len(known)])
        if success := goal.success:
            self.least_margin = success.margin_for(
                _LEAST_SUCCESS * float(success.chance(space.at(self.pool)).max())
            )
        # The prediction at a run that failed, or that the search cannot reach, is no result to beat.
        is_reachable = space.allows(known) & are_covered(space.ranges, space.decoded(known))
        allowed = torch.from_numpy(is_reachable) & likely_to_succeed(goal.success, x, space.at(self.pool))
        order = (values[:, 0] + 1e3 * goal.excess(values) + 1e6 * ~allowed).argsort(stable=True)
        self.conditioned, self.picked = ConditionedVariance(goal.predictor, x[order[:_MOST_KNOWN]]), x[:0]
        self.leaders, self.front, self.boxes = (
            x[order[:4]],
            np.empty((0, goal.count)),
            x.new_zeros(2, 0, goal.count),
        )
        on_front = self._add_to_front(values[allowed])
        if len(on_front) > 1:
            self.leaders = x[allowed][on_front[:: len(on_front) // 8 + 1]]
        if not len(on_front):
            self._find_a_sure_design()

    def among(self, candidates: np.ndarray) -> np.ndarray:
        """Indices of at most `count` encoded candidates."""
        left = new_rows(candidates, self.known)
        if not len(left):
            return left
        costs = _in_blocks(self._cost, torch.from_numpy(candidates[left]))
        left = left[costs.argsort(stable=True)[: _SHORTLIST + self.count + len(self.known)].numpy()]
        x = torch.from_numpy(candidates[left])
        left = left[self._is_new(x)]
        picks: list[int] = []
        while len(left) and len(picks) < self.count:
            x = torch.from_numpy(candidates[left])
            left = left[_in_blocks(self._cost, x).argsort(stable=True).numpy()]
            best = self._first_apart(torch.from_numpy(candidates[left]))
            picks.append(left[best])
            self._believe(torch.from_numpy(candidates[left[best], None]))
            left = np.delete(left, best)
        return np.array(picks, dtype=np.int64)

    def anywhere(self) -> np.ndarray:
        """The values of at most `count` rows within the bounds."""
        limits, generator = self.space.limits, np.random.default_rng([self.seed, len(self.known)])
        for _ in range(self.count):
            # The improvement near the best runs is a narrow peak, which points spread evenly would miss.
            pool = np.vstack([self.pool, _scattered(self._places(self.leaders), -3, -0.5, generator)])
            places = self._evolved(pool, generator)
            near = partial(
                self._cost, local_factors=self.conditioned.local_factors(self.space.at(places[:1]))
            )
            descended = MultistartSearch(self.space, near).ranked(places[:1], 1)[:1]
            x = self.space.encoded(limits.rows_at(np.vstack([descended, places])))
            x = x[self._is_new(x)]
            if not len(x):
                break
            self._believe(x[self._first_apart(x), None])
        return self.space.decoded(self.picked.numpy())

    def _evolved(self, pool: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """The `pool` and ever closer points around its best, least cost first."""
        search = MultistartSearch(self.space, self._cost)
        costs = search.costs(pool)
        for reach in _REACHES:
            more, is_found = self.space.limits.projected(
                _scattered(best_apart(pool, costs, _STARTS), reach - 1, reach, generator)
            )
            pool, costs = (
                np.vstack([pool, more[is_found]]),
                np.concatenate([costs, search.costs(more[is_found])]),
            )
        places, is_found = self.space.limits.projected(pool[costs.argsort(kind="stable")])
        return places[is_found]

    def _cost(self, x: Tensor, local_factors: Tensor | None = None) -> Tensor:
        """−log(improvement · chance), compressed where it is hopeless. Until a design is feasible, chance."""
        values = self.goal.values(x)
        deviations = self.goal.deviations(x, self.conditioned.variance(x, local_factors))
        for_costs, for_limits = self._turn
        # Heavy tails would undo a small factor, and make hopeless corners look worth a run.
        log_gain = self.goal.log_chance(values, deviations * for_limits, is_normal=True)
        if len(self.front):
            costs = slice(self.goal.count)
            log_gain += log_volume_gain(self.boxes, values[:, costs], deviations[:, costs] * for_costs)
        risk = x.new_zeros(len(x))
        if self.goal.success:
            margin = self.goal.success.margin(x)
            log_gain += _SUCCESS_POWER * torch.special.log_ndtr(margin)
            risk = (self.least_margin - margin).relu()
        return torch.asinh(-log_gain / 20) * 20 + _BARRIER * risk * (1 + risk)

    @property
    def _turn(self) -> tuple[float, float]:
        """The turns go on from one call to the next, so that small batches explore too."""
        if self.count == 1:
            return _TURNS[len(self.known) % len(_TURNS)]
        if self.count >= len(_TURNS) and not len(self.picked):
            return _SAFE_TURN
        earlier = len(self.known) // self.count * (self.count - 1)
        return _TURNS[1 + (earlier + len(self.picked) - 1) % (len(_TURNS) - 1) if len(self.picked) else 0]

    def _believe(self, row: Tensor) -> None:
        self.picked = torch.cat([self.picked, row])
        self.conditioned.add(row)
        self._add_to_front(self.goal.values(row))
        if self.progress:
            self.progress(len(self.picked))

    def _add_to_front(self, values: Tensor) -> np.ndarray:
        """Add the costs of those rows that meet the limits. Returns which of them are on the front."""
        costs = values[:, : self.goal.count].where(self.goal.excess(values)[:, None] == 0, torch.nan).numpy()
        kept = non_dominated(costs := np.vstack([costs, self.front]))
        if len(kept):
            self.front = costs[kept]
            reference = self.front.max(0) + _BEYOND_THE_FRONT * np.ptp(self.front, axis=0).clip(1)
            # Their number grows quickly with that of the costs, so a large front is thinned.
            step = len(kept) * self.goal.count**2 // _FRONT_BUDGET + 1
            self.boxes = torch.from_numpy(open_boxes(self.front[::step], reference))
        return kept[kept < len(values)]

    def _find_a_sure_design(self) -> None:
        """With no run to beat, the best design one deviation on the safe side stands in for it."""

        def cautious(x: Tensor) -> Tensor:
            return self.goal.values(x) + self.goal.deviations(x, self.conditioned.variance(x))

        def cost(x: Tensor) -> Tensor:
            values = cautious(x)
            risk = 0 if self.goal.success is None else (-self.goal.success.margin(x)).relu()
            return values[:, : self.goal.count].sum(1) + 100 * (self.goal.excess(values) + risk)

        x = self.space.at(MultistartSearch(self.space, cost).ranked(self.pool, 1)[:1])
        self.leaders = torch.cat([x, self.leaders])
        if self.goal.excess(values := self.goal.values(x)) == 0:
            values[:, : self.goal.count] = cautious(x)[:, : self.goal.count]
            self._add_to_front(values)

    def _is_new(self, x: Tensor) -> np.ndarray:
        """Which rows are not known, picked or a center. A model knows only the centers of its runs."""
        new = self._distances(x, torch.cat([torch.from_numpy(self.known), self.picked])) > _REPEAT
        for term in self.goal.predictor.variance_terms:
            if term.role == "fit":
                new &= (Translates.exact(term.centers).nearest(term.embed(x))[0] > 1e-20).numpy()
        return new

    def _first_apart(self, x: Tensor) -> int:
        """The index of the first row that is not close to an earlier pick; 0 if all are close."""
        return int((self._distances(x, torch.cat([self.running, self.picked])) > _APART).argmax())

    def _distances(self, x: Tensor, others: Tensor) -> np.ndarray:
        """Each row's distance to the nearest of `others`, by the input that differs most."""
        if not len(others):
            return np.full(len(x), np.inf)
        new, old = (coordinates_of(self.space.ranges, self.space.decoded(one.numpy())) for one in (x, others))
        return KDTree(old).query(new, p=np.inf, distance_upper_bound=2 * _APART)[0]

    def _places(self, x: Tensor) -> np.ndarray:
        return places_of(self.space.ranges, self.space.decoded(x.numpy()))


def likely_to_succeed(success: SuccessModel | JointSuccess | None, x: Tensor, pool: Tensor) -> Tensor:
    """(rows,): whether runs at x succeed at least half as often as those at the best of the `pool`."""
    if success is None or not len(x):
        return x.new_ones(len(x), dtype=torch.bool)
    return success.chance(x) >= success.chance(pool).max() / 2


def _scattered(places: np.ndarray, least: float, most: float, generator: np.random.Generator) -> np.ndarray:
    """Points around each of the `places`, at distances between two powers of ten."""
    places = places.repeat(_OFFSPRING, 0)
    steps = generator.normal(size=places.shape) * 10 ** generator.uniform(least, most, (len(places), 1))
    return (places + steps).clip(0, 1)


def _in_blocks(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return torch.cat([function(block) for block in x.split(_SHORTLIST)])
