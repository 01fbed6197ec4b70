"""The search for the least cost of an acquisition: in the whole space, or in a trust region."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from vkoga2l.decisions.search import MultistartSearch, best_apart
from vkoga2l.decisions.space import Space

Cost = Callable[[Tensor], Tensor]  # Of encoded rows.

# Where they can, the picks of a batch differ by this share of some input's range.
_APART = 0.01
_SHORTLIST, _STARTS, _OFFSPRING = 96, 3, 32
# The powers of ten, in ranges, between which each round scatters points around the best ones.
_FIRST_REACH, _REACHES = (-3.0, -0.5), ((-1.7, -0.7), (-2.4, -1.2))
GRADIENTS = 15
_LEAST_CLOUDS, _CLOUD_POINTS, _LAST_REACH = 8, 128, 0.03


@dataclass
class WholeSpace:
    """All places within the limits. `leaders` are those of the best runs."""

    space: Space
    pool: np.ndarray
    leaders: np.ndarray
    apart = _APART
    # For each acquisition, the places that were tried with their costs at that time.
    _tried: dict[Hashable, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)

    def ranked(self, cost: Cost, acquisition: Hashable, generator: np.random.Generator) -> np.ndarray:
        """Places, least cost first.

        Earlier picks can only raise a cost, so of the places that were tried only the best are tried again.
        """
        search = MultistartSearch(self.space, cost, GRADIENTS)
        if acquisition not in self._tried:
            self._tried[acquisition] = self.pool, search.costs(self.pool)
        places, costs = self._tried[acquisition]
        order = costs.argsort(kind="stable")
        kept = order[_SHORTLIST:]
        # The improvement near the best runs is a narrow peak, which points spread evenly would miss.
        best = np.vstack([places[order[:_SHORTLIST]], _scattered(self.leaders, _FIRST_REACH, generator)])
        best_costs = search.costs(best)
        for reach in _REACHES:
            more = _scattered(best_apart(best, best_costs, _STARTS), reach, generator)
            best, best_costs = np.vstack([best, more]), np.concatenate([best_costs, search.costs(more)])
        descended = search.improved(best[best_costs.argmin()])
        # A place that is new or sampled anew must not hide the rest of the pool, so few of them are kept.
        few = np.union1d(np.arange(min(_SHORTLIST, len(order))), best_costs.argsort()[:_STARTS])
        self._tried[acquisition] = (
            np.vstack([best[few], places[kept]]),
            np.append(best_costs[few], costs[kept]),
        )
        ranked, is_found = self.space.limits.projected(
            np.vstack([descended, best[best_costs.argsort(kind="stable")], places[kept[:_SHORTLIST]]])
        )
        return ranked[is_found]


@dataclass(frozen=True)
class TrustRegion:
    """The ellipsoid of the places `center` + u · `axes` with ‖u‖ ≤ 1, within the limits."""

    space: Space
    center: np.ndarray  # (inputs,)
    axes: np.ndarray  # (k, inputs)

    @property
    def apart(self) -> float:
        """Picks keep as far apart as in the whole space, unless the region is too small for that."""
        return min(_APART, float(abs(self.axes).max()) / 10)

    def ranked(self, cost: Cost, acquisition: Hashable, generator: np.random.Generator) -> np.ndarray:
        """Places, least cost first. They come from ever closer clouds around the best of the cloud before.

        A cloud of a hundred points takes less time than one gradient.
        """
        search, size = MultistartSearch(self.space, cost), len(self.axes)
        middle, shape, clouds, costs = np.zeros(size), np.eye(size), [], []
        for reach in np.geomspace(1, _LAST_REACH, _LEAST_CLOUDS + size // 3) / size**0.5:
            normal = generator.normal(size=(max(_CLOUD_POINTS, 12 * size), size))
            steps = middle + reach * normal @ np.linalg.cholesky(shape).T
            steps /= np.linalg.norm(steps, axis=1, keepdims=True).clip(1)
            clouds.append((self.center + steps @ self.axes).clip(0, 1))
            costs.append(search.costs(clouds[-1]))
            moves = steps[costs[-1].argsort()[: len(steps) // 8]] - middle
            # The next cloud stretches along the best moves, and so can follow a narrow ridge.
            scatter = moves.T @ moves
            middle, shape = middle + moves.mean(0), (shape + size * scatter / (scatter.trace() + 1e-300)) / 2
        best = np.vstack(clouds)[np.concatenate(costs).argsort(kind="stable")]
        places, is_found = self.space.limits.projected(np.vstack([best[:_SHORTLIST], clouds[0]]))
        return places[is_found]


Region = WholeSpace | TrustRegion


def _scattered(places: np.ndarray, reach: tuple[float, float], generator: np.random.Generator) -> np.ndarray:
    """Points around each of the `places`, at distances between two powers of ten."""
    places = places.repeat(_OFFSPRING, 0)
    steps = generator.normal(size=places.shape) * 10 ** generator.uniform(*reach, (len(places), 1))
    return (places + steps).clip(0, 1)
