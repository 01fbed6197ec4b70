"""The least of a function on a space of numbers, whole numbers and choices, from many starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from vkoga2l.decisions.space import Space

POOL = 2048
_ROUNDS = 4
_MOST_TRIED = 256
_APART = 0.1


@dataclass
class MultistartSearch:
    """Descents along the numbers take turns with trials of each discrete input's values."""

    space: Space
    cost: Callable[[Tensor], Tensor]  # Of encoded rows, each on its own. Autograd differentiates it.
    steps: int = 60  # About the most gradients that one descent takes.

    def costs(self, places: np.ndarray, rounded: bool = True) -> np.ndarray:
        """(rows,): the cost at places (rows, inputs), once moved within the limits. NaN counts as huge."""
        places, is_found = self.space.limits.projected(places, rounded)
        return np.where(
            is_found, self.cost(self.space.at(places, rounded)).nan_to_num(1e300, 1e300).numpy(), 1e300
        )

    def ranked(self, pool: np.ndarray, starts: int) -> np.ndarray:
        """The places in `pool` and the ends of the descents from its best, least cost first."""
        costs = self.costs(pool)
        ends = [self.improved(start) for start in best_apart(pool, costs, starts)]
        order = np.concatenate([self.costs(np.array(ends)), costs]).argsort(kind="stable")
        places, is_found = self.space.limits.projected(np.vstack([ends, pool])[order])
        return places[is_found]

    def descend(self, start: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The new places of the `free` inputs, within the limits on the inputs."""

        def with_gradient(free_places: np.ndarray) -> tuple[float, np.ndarray]:
            values, gradients = differentiated(self.space, self.cost, moved(start, free, free_places)[None])
            return float(np.nan_to_num(values[0], nan=1e300)), gradients[0, free]

        cube, limits = [(0, 1)] * len(free), input_constraints(self.space, start, free)
        if limits:
            options = {"maxiter": self.steps, "ftol": 1e-7}
            return minimize(
                with_gradient, start[free], jac=True, bounds=cube, constraints=limits, options=options
            ).x
        options = {"maxfun": self.steps, "maxls": self.steps // 3, "ftol": 1e-7}
        return minimize(with_gradient, start[free], jac=True, bounds=cube, options=options).x

    def improved(self, place: np.ndarray) -> np.ndarray:
        """Where the search from one `place` ends."""
        ranges = self.space.ranges
        numbers = [n for n, bound in enumerate(ranges) if bound.count == math.inf]
        discrete = [n for n, bound in enumerate(ranges) if 1 < bound.count < math.inf]
        # Whole numbers first move freely, since steps in one at a time cannot follow a valley.
        if wholes := [n for n in discrete if ranges[n].whole]:
            place = self._descended(place, numbers + wholes)
        for _ in range(_ROUNDS):
            place = before = self._descended(place, numbers)
            for number in discrete:
                place = self._switched(place, number)
            if place is before:
                return place
        return self._descended(place, numbers)

    def _descended(self, place: np.ndarray, inputs: list[int]) -> np.ndarray:
        if not inputs:
            return place
        place, free = place.copy(), np.array(inputs)
        for number, bound in enumerate(self.space.ranges):
            if bound.whole:
                place[number] = bound.places(bound.values(place[number, None]))[0]
        return self.space.limits.projected(moved(place, free, self.descend(place, free).clip(0, 1))[None])[0][
            0
        ]

    def _switched(self, place: np.ndarray, number: int) -> np.ndarray:
        bound = self.space.ranges[number]
        tried = int(bound.count if bound.choices else min(bound.count, _MOST_TRIED))
        others = (np.arange(tried) + 0.5) / tried
        if bound.whole:
            others = np.append(others, bound.places(bound.values(place[number, None]) + np.array([-1, 1])))
        trials = np.tile(place, (len(others) + 1, 1))
        trials[1:, number] = others.clip(0, 1)
        costs = self.costs(trials)
        return trials[costs.argmin()] if costs.min() < costs[0] - 1e-12 else place


def differentiated(
    space: Space, function: Callable[[Tensor], Tensor], places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values (rows,) of a function of encoded rows, and their derivatives by the `places`."""
    with torch.inference_mode(False), torch.enable_grad():
        x = space.at(places, rounded=False).requires_grad_()
        values = function(x)
        (by_x,) = torch.autograd.grad(values.sum(), x)
    return values.detach().numpy(), space.gradients(by_x, places)


def input_constraints(space: Space, start: np.ndarray, free: np.ndarray) -> list[dict]:
    """The limits on the inputs that the `free` places can change, in the form that SLSQP takes."""
    limits, is_free = space.limits, np.isin(np.arange(len(start)), free)
    # One that no free input moves would make the system singular.
    is_moved = limits.jacobian(start[None], is_free, rounded=False)[0].any(1)

    def constraint(kind: str, rows: np.ndarray) -> dict:
        return {
            "type": kind,
            "fun": lambda u: -limits.excesses(moved(start, free, u)[None], rounded=False)[0, rows],
            "jac": lambda u: -limits.jacobian(moved(start, free, u)[None], is_free, False)[0, rows][:, free],
        }

    kinds = {"eq": is_moved & limits.is_equality, "ineq": is_moved & ~limits.is_equality}
    return [constraint(kind, rows) for kind, rows in kinds.items() if rows.any()]


def best_apart(places: np.ndarray, costs: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the `places` with the least costs, of which no two are close."""
    left = places[costs.argsort(kind="stable")]
    chosen: list[np.ndarray] = []
    while len(left) and len(chosen) < count:
        chosen.append(left[0])
        left = left[abs(left - left[0]).max(1) > _APART]
    return np.array(chosen)


def moved(place: np.ndarray, free: np.ndarray, free_places: np.ndarray) -> np.ndarray:
    """A copy of `place` (inputs,), with new values for the `free` inputs."""
    place = place.copy()
    place[free] = free_places
    return place
