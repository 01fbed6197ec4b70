"""The least cost of a goal within all limits, by SLSQP from many starts."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from vkoga2l.decisions.goal import Goal
from vkoga2l.decisions.search import MultistartSearch, differentiated, moved
from vkoga2l.decisions.space import Space

# Limits are aimed at from this far inside, so that rounding does not break them.
_MARGIN = 1e-7
_PENALTY = 1e6


@dataclass(frozen=True)
class Demands:
    """What a design must offer besides predictions that meet the limits."""

    weights: np.ndarray  # (costs,): their weighted sum is minimized.
    ceilings: np.ndarray  # (costs,), which may be infinite.
    safety: float = 0.0  # Each limit holds with the chance Φ(safety).
    success_margin: float | None = None


class ConstrainedSearch(MultistartSearch):
    """Its `columns` are the weighted cost, and then all that must be at most zero."""

    def __init__(self, space: Space, goal: Goal, demands: Demands) -> None:
        def cost(x: Tensor) -> Tensor:
            columns = self.columns(x)
            return columns[:, 0] + _PENALTY * columns[:, 1:].relu().sum(1)

        super().__init__(space, cost)
        self.goal, self.demands, capped = goal, demands, np.flatnonzero(np.isfinite(demands.ceilings))
        every = np.eye(len(goal.factors))
        mixing = np.vstack([demands.weights @ every[: goal.count], every[capped], every[goal.count :]])
        self._mixing = torch.from_numpy(mixing)
        self._offsets = self._mixing.new_zeros(len(mixing))
        self._offsets[1 : 1 + len(capped)] = torch.from_numpy(demands.ceilings[capped])

    def columns(self, x: Tensor) -> Tensor:
        """(rows, columns), at encoded rows. The last one is for success."""
        goal, demands, values = self.goal, self.demands, self.goal.values(x)
        if demands.safety and goal.count < values.shape[1]:
            limits = goal.cautious_values(x, demands.safety)[:, goal.count :]
            values = torch.cat([values[:, : goal.count], limits], 1)
        risk = x.new_full((len(x),), -1.0)
        if goal.success and demands.success_margin is not None:
            risk = demands.success_margin - goal.success.margin(x)
        return torch.cat([values @ self._mixing.T - self._offsets, risk[:, None]], 1)

    def descend(self, start: np.ndarray, free: np.ndarray) -> np.ndarray:
        at = lru_cache(1)(
            lambda *free_places: self._with_gradients(moved(start, free, np.array(free_places)), free)
        )
        is_equality = np.concatenate(
            [np.zeros(len(self._mixing) + 1, dtype=bool), self.space.limits.is_equality]
        )

        def missed(free_places: np.ndarray) -> tuple[float, np.ndarray]:
            values, gradients = at(*free_places)
            over = np.where(is_equality, values, values.clip(0))[1:]
            return float(over @ over), 2 * over @ gradients[1:]

        def constraint(kind: str, is_kind: np.ndarray) -> dict:
            # One that no free input moves would make the system singular.
            rows = np.flatnonzero(is_kind & (at(*ends[-1])[1].any(1) | ~is_equality))
            rows = rows[rows > 0]
            return {"type": kind, "fun": lambda u: -at(*u)[0][rows], "jac": lambda u: -at(*u)[1][rows]}

        cube, ends = [(0, 1)] * len(free), [start[free]]
        if missed(ends[0])[0] > 1e-20:
            ends.append(minimize(missed, ends[0], jac=True, bounds=cube, tol=1e-14).x)
        if missed(ends[-1])[0] < 1e-6:
            found = minimize(
                lambda free_places: (at(*free_places)[0][0], at(*free_places)[1][0].copy()),
                ends[-1],
                jac=True,
                method="SLSQP",
                bounds=cube,
                constraints=[constraint("ineq", ~is_equality), constraint("eq", is_equality)],
                options={"ftol": 1e-10, "maxiter": 60},
            )
            ends.append(found.x.clip(0, 1))
        return ends[self.costs(np.array([moved(start, free, end) for end in ends]), False).argmin()]

    def _with_gradients(self, place: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The columns and then the limits on the inputs, and their derivatives by the `free` places."""
        # With a copy of the place for each column, one backward pass gives all gradients.
        copies, limits = np.tile(place, (len(self._mixing) + 1, 1)), self.space.limits
        values, gradients = differentiated(self.space, lambda x: self.columns(x).diagonal(), copies)
        is_free = np.isin(np.arange(len(place)), free)
        values = np.concatenate([values + _MARGIN, limits.excesses(place[None], rounded=False)[0]])
        return values, np.vstack([gradients, limits.jacobian(place[None], is_free, rounded=False)[0]])[
            :, free
        ]
