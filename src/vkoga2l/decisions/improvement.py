"""The next runs towards a goal: expected improvement, times the chance of meeting the limits."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from vkoga2l.data.designs import new_rows, spread_places
from vkoga2l.data.ranges import places_of, shortened, values_at
from vkoga2l.decisions.conditioned_variance import ConditionedVariance
from vkoga2l.decisions.goal import Goal, excess
from vkoga2l.decisions.search import POOL, MultistartSearch
from vkoga2l.decisions.space import Space
from vkoga2l.numerics.greedy import Progress
from vkoga2l.numerics.pairwise import Translates

# Error bars from few rows may be far too wide or too narrow, so the picks scale them in turn.
# The first of a batch all but ignores them, and so confirms the predicted optimum.
_TRUST = (0.001, 0.03, 0.2, 1.0)
# Without a margin, a pick on a limit would miss it half of the time.
_LEAST_FOR_LIMITS = 0.2
_STARTS = 3
# Shares of an input's range: a row this near a known one is a repeat, and picks keep farther apart.
_REPEAT, _APART = 1e-5, 0.01
_MOST_KNOWN = 500
_SHORTLIST = 4096


class KrigingBeliever:
    """Picks a batch of runs. Each is believed to turn out as predicted, which lowers the variance nearby."""

    def __init__(
        self,
        space: Space,
        goal: Goal,
        known: np.ndarray,
        count: int,
        seed: int,
        progress: Progress | None = None,
    ) -> None:
        self.space, self.goal, self.known, self.count, self.seed = space, goal, known, count, seed
        self.progress = progress
        x = torch.from_numpy(known)
        values = goal.values(x) if len(x) else x.new_zeros(0, len(goal.columns))
        allowed = torch.from_numpy(space.allows(known))
        order = (values[:, 0] + 1e3 * excess(values) + 1e6 * ~allowed).argsort(stable=True)
        self.conditioned, self.picked = ConditionedVariance(goal.predictor, x[order[:_MOST_KNOWN]]), x[:0]
        self.pool = spread_places(len(space.ranges), POOL, [seed, len(known)])
        self.leaders, self.to_beat = x[order[:4]], math.inf
        self._lower_bar(values[allowed])
        if self.to_beat == math.inf:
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
        ranges, generator = self.space.ranges, np.random.default_rng([self.seed, len(self.known)])
        for _ in range(self.count):
            # The improvement near the best runs is a narrow peak, which points spread evenly would miss.
            leaders = self._places(self.leaders).repeat(128, 0)
            steps = generator.normal(size=leaders.shape) * 10 ** generator.uniform(
                -3, -0.5, (len(leaders), 1)
            )
            pool = np.vstack([self.pool, (leaders + steps).clip(0, 1)])
            places = MultistartSearch(self.space, self._cost).ranked(pool, _STARTS)
            x = self.space.encoded(shortened(ranges, values_at(ranges, places)))
            x = x[self._is_new(x)]
            if not len(x):
                break
            self._believe(x[self._first_apart(x), None])
        return self.space.decoded(self.picked.numpy())

    def _cost(self, x: Tensor) -> Tensor:
        """−log(improvement · chance), compressed where it is hopeless. Until a design is feasible, chance."""
        values = self.goal.values(x)
        deviations = self.goal.deviations(self.conditioned.variance(x))
        log_gain = self.goal.log_chance(values, deviations * max(self._trust, _LEAST_FOR_LIMITS))
        if self.to_beat < math.inf:
            log_gain += log_improvement(self.to_beat - values[:, 0], deviations[:, 0] * self._trust)
        return torch.asinh(-log_gain / 20) * 20

    @property
    def _trust(self) -> float:
        """The turns go on from one call to the next, so that small batches explore too."""
        turn = len(self.known) + len(self.picked)
        if self.count == 1:
            return _TRUST[turn % len(_TRUST)]
        return _TRUST[1 + turn % (len(_TRUST) - 1) if len(self.picked) else 0]

    def _believe(self, row: Tensor) -> None:
        self.picked = torch.cat([self.picked, row])
        self.conditioned.add(row)
        self._lower_bar(self.goal.values(row))
        if self.progress:
            self.progress(len(self.picked))

    def _lower_bar(self, values: Tensor) -> None:
        self.to_beat = min([self.to_beat, *values[excess(values) == 0, 0].tolist()])

    def _find_a_sure_design(self) -> None:
        """With no run to beat, the best design one deviation on the safe side stands in for it."""

        def cautious(x: Tensor) -> Tensor:
            return self.goal.values(x) + self.goal.deviations(self.conditioned.variance(x))

        def cost(x: Tensor) -> Tensor:
            values = cautious(x)
            return values[:, 0] + 100 * excess(values)

        x = self.space.at(MultistartSearch(self.space, cost).ranked(self.pool, _STARTS)[:1])
        self.leaders = torch.cat([x, self.leaders])
        if excess(self.goal.values(x)) == 0:
            self.to_beat = float(cautious(x)[0, 0])

    def _is_new(self, x: Tensor) -> np.ndarray:
        """Which rows are not known, picked or a center. A model knows only the centers of its runs."""
        new = self._distances(x, torch.cat([torch.from_numpy(self.known), self.picked])) > _REPEAT
        for term in self.goal.predictor.variance_terms:
            if term.role == "fit":
                new &= (Translates.exact(term.centers).nearest(term.embed(x))[0] > 1e-20).numpy()
        return new

    def _first_apart(self, x: Tensor) -> int:
        """The index of the first row that is not close to an earlier pick; 0 if all are close."""
        return int((self._distances(x, self.picked) > _APART).argmax())

    def _distances(self, x: Tensor, others: Tensor) -> np.ndarray:
        """Each row's distance to the nearest of `others`, by the input that differs most."""
        if not len(others):
            return np.full(len(x), np.inf)
        chosen = [number for number, bound in enumerate(self.space.ranges) if bound.choices]

        def coordinates(rows: Tensor) -> np.ndarray:
            # A value that is none of the choices would take the place of the nearest one.
            places, values = self._places(rows), self.space.decoded(rows.numpy())
            for number in chosen:
                places[~self.space.ranges[number].holds(values[:, number]), number] = -1
            return places

        return KDTree(coordinates(others)).query(coordinates(x), p=np.inf, distance_upper_bound=2 * _APART)[0]

    def _places(self, x: Tensor) -> np.ndarray:
        return places_of(self.space.ranges, self.space.decoded(x.numpy()))


def log_improvement(gain: Tensor, deviation: Tensor) -> Tensor:
    """log E max(gain + deviation · ε, 0) for a standard normal ε, which must not underflow far below zero."""
    z = gain / deviation
    ahead, behind = z.clamp(min=-1), (-z).clamp(min=1)
    near = (torch.exp(-ahead.square() / 2) / math.sqrt(2 * math.pi) + ahead * torch.special.ndtr(ahead)).log()
    tail = 1 - behind * math.sqrt(math.pi / 2) * torch.special.erfcx(behind / math.sqrt(2))
    far = torch.where(behind < 1e4, tail, behind**-2).log() - (behind.square() + math.log(2 * math.pi)) / 2
    return deviation.log() + torch.where(z > -1, near, far)


def _in_blocks(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return torch.cat([function(block) for block in x.split(_SHORTLIST)])
