"""The search for the best design or a front, with the margins that a stated chance needs."""

from itertools import combinations
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from vkoga2l.decisions.goal import Goal
from vkoga2l.decisions.optimization.constrained_search import ConstrainedSearch, Demands
from vkoga2l.decisions.pareto import non_dominated
from vkoga2l.decisions.search import MultistartSearch
from vkoga2l.decisions.space import Space
from vkoga2l.model.success import chance_of

STARTS, _STARTS_ON_A_FRONT = 24, 3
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
# A yield is close enough if its share of misses is at least this part of what is allowed.
_CLOSE = 0.9
_ROBUST_STARTS, _ROBUST_POOL = 8, 1024


class Optimizer:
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
        places = [self.best(weights + _SLIGHT, STARTS // size) for weights in np.eye(size)]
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


class RobustOptimizer(Optimizer):
    """For a RobustGoal, whose chance is a yield."""

    def best(self, weights: np.ndarray, starts: int, ceilings: np.ndarray | None = None) -> np.ndarray:
        """The margins are adjusted both ways, since the scatter is seldom normal.

        If no design has the yield that is asked for, it gives the one with the highest.
        """
        starts, pool = min(starts, _ROBUST_STARTS), self.pool[:_ROBUST_POOL]
        if self.chance is None:
            return super().best(weights, starts, ceilings)
        ceilings = np.full(len(weights), np.inf) if ceilings is None else ceilings
        wanted, passing = _quantile(self.chance), None
        safety, too_small, too_large = wanted, -np.inf, _SAFEST
        for _ in range(_ROUNDS):
            demands = Demands(weights, ceilings, safety, self._margin(NormalDist().cdf(safety)))
            place = self._searched(demands, pool, starts)
            reached = float(self.goal.chance(self.space.at(place)))
            if reached >= self.chance:
                # If the smaller margins have moved nothing, no limit is active.
                is_free = passing is not None and abs(place - passing).max() < _ALIKE
                passing, too_large = place, safety
                if is_free or 1 - reached >= _CLOSE * (1 - self.chance):
                    break
            elif self.is_feasible(place, demands):
                too_small = safety
            else:
                too_large = safety
            safety += float(np.clip(wanted - _quantile(reached), -1, 1)) + 0.01
            if not too_small < safety < too_large:
                safety = (max(too_small, too_large - 1) + too_large) / 2
            pool, starts = np.vstack([place, self.pool[:_ROBUST_POOL]]), min(starts, 2)
        return self.of_highest_yield() if passing is None else passing

    def of_highest_yield(self) -> np.ndarray:
        """The place (1, inputs) with the highest yield, whatever its costs."""
        search = MultistartSearch(self.space, self._log_risk)
        places = search.ranked(self.pool[:_ROBUST_POOL], _ROBUST_STARTS)[:_ROBUST_STARTS]
        return places[[int(self.goal.chance(self.space.at(places)).argmax())]]

    def _log_risk(self, x: Tensor) -> Tensor:
        """(rows,): log(−log yield) for a normal scatter. Unlike the yield, it is nowhere flat."""
        goal, values = self.goal, self.goal.values(x)
        margins = (-values / (goal.cautious_values(x, 1.0) - values).clamp(min=1e-9))[:, goal.count :]
        if goal.success:
            margins = torch.cat([margins, goal.success.margin(x)[:, None]], 1)
        # Far inside a limit, −log Φ(m) is Φ(−m), whose logarithm does not underflow.
        near = (-torch.special.log_ndtr(margins.clamp(max=5))).log()
        return torch.asinh(near.where(margins < 5, torch.special.log_ndtr(-margins)).logsumexp(1))


def _quantile(chance: float) -> float:
    return NormalDist().inv_cdf(min(max(chance, 1e-9), 1 - 1e-9))
