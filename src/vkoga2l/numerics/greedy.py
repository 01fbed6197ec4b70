"""VKOGA: greedy center selection in a Newton basis, on embedded rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from vkoga2l.numerics.covariance import Covariance, translates_of
from vkoga2l.numerics.kernels import COINCIDENT
from vkoga2l.numerics.linalg import cholesky
from vkoga2l.numerics.newton_steps import NewtonSteps, largest
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.rows import Rows

BETA_OF_RULE = {"p": 0.0, "f_times_p": 0.5, "f": 1.0, "f_over_p": math.inf}

# A squared power function below this is rounding error.
_POWER_FLOOR = 1e-13
# Reading a number back waits for a GPU, so it takes this many steps between looks at the stopping tests.
_STEPS_AHEAD = 64

Progress = Callable[[int], None]


@dataclass(frozen=True)
class Rule:
    """Pick the largest ‖r‖^β P^(1−β) among rows with P ≥ stabilization · max P.

    A user's `score` of ‖r‖ and P takes the place of that product.
    """

    beta: float
    stabilization: float = 0.0
    residual_tolerance: float = -math.inf
    power_tolerance: float = 0.0
    score: Callable[[Tensor, Tensor], Tensor] | None = None

    @property
    def needs_power(self) -> bool:
        """Whether a pick depends on the power function."""
        return self.score is not None or self.beta != 1 or self.stabilization > 0 or self.power_tolerance > 0

    def scores(self, squared_residual: Tensor, squared_power: Tensor, max_power: Tensor | float) -> Tensor:
        """Numbers in the order of the rule's scores, and −∞ for rows that may not be picked."""
        if self.score is not None:
            score = self.score(squared_residual.sqrt(), squared_power.sqrt()).to(squared_power.dtype)
            score = score.nan_to_num(nan=torch.finfo(score.dtype).min)
        elif self.beta == 0:
            score = squared_power
        elif self.beta == 1:
            score = squared_residual
        elif self.beta < 1:
            score = squared_residual**self.beta * squared_power ** (1 - self.beta)
        else:
            score = squared_residual * squared_power ** (1 / self.beta - 1)
        admitted = squared_power > max(self.power_tolerance**2, _POWER_FLOOR)
        if self.stabilization:
            admitted &= squared_power.sqrt() >= self.stabilization * max_power * (1 - 1e-15)
        return torch.where(admitted, score, -math.inf)


@dataclass
class CenterSet:
    """A growing interpolant. Its first m centers are the m-center model."""

    kernel: Covariance
    regularization: float
    centers: Tensor  # (n, b)
    lower: Tensor  # (n, n), the Cholesky factor of K + μI
    weights: Tensor  # (n, q), coefficients in the Newton basis
    ids: list[int] = field(default_factory=list)  # Row numbers; −1 for a center that was given.
    max_residual: dict[int, float] = field(default_factory=dict)  # By number of centers.
    max_power: dict[int, float] = field(default_factory=dict)
    stop: str = "centers"  # Or "residual", "power", "rows".

    @classmethod
    def through(
        cls, kernel: Covariance, regularization: float, centers: Tensor, values: Tensor
    ) -> "CenterSet":
        """Start from given centers, of which there may be none."""
        if not len(centers):
            return cls(kernel, regularization, centers, centers.new_empty(0, 0), values)
        lower = cholesky(translates_of(kernel, centers).matrix(centers), regularization).lower
        weights = torch.linalg.solve_triangular(lower, values, upper=False)
        return cls(kernel, regularization, centers, lower, weights, [-1] * len(centers))

    def __len__(self) -> int:
        return len(self.ids)

    def first(self, size: int) -> "CenterSet":
        """The interpolant on the first `size` centers."""
        parts = self.centers[:size], self.lower[:size, :size], self.weights[:size], self.ids[:size]
        return CenterSet(self.kernel, self.regularization, *parts)

    def taken(self, rows: Rows) -> tuple[Tensor, int]:
        """Which of this rank's rows are centers or lie on a given one, and how many of all rows do not."""
        taken = torch.zeros(len(rows.x), dtype=torch.bool, device=rows.x.device)
        if not self.ids:
            return taken, rows.total
        ids = torch.tensor(self.ids, dtype=torch.long, device=rows.x.device)
        taken[ids[rows.owns(ids)] - rows.start] = True
        if len(given := self.centers[ids < 0]):
            taken |= Translates.exact(given).nearest(rows.x)[0] <= COINCIDENT
        return taken, int(rows.world.sum_((~taken).sum()))

    def finished(self, rule: Rule, budget: int, max_residual: float, best_score: float, free: int) -> bool:
        """Whether to stop here; `stop` then says why."""
        if len(self) >= budget:
            self.stop = "centers"
        elif free == 0:
            self.stop = "rows"
        elif len(self) and max_residual <= rule.residual_tolerance:
            self.stop = "residual"
        elif best_score == -math.inf:
            self.stop = "power"
        else:
            return False
        return True


def select_exactly(
    center_set: CenterSet, rows: Rows, rule: Rule, budget: int, progress: Progress = lambda size: None
) -> CenterSet:
    """Grow `center_set` one center at a time, up to `budget`. Memory is one basis row per center."""
    numbers = torch.arange(rows.start, rows.start + len(rows.x), device=rows.x.device)
    grow_(center_set, rows, numbers, *center_set.taken(rows), rule, budget, progress)
    return center_set


def grow_(
    center_set: CenterSet,
    rows: Rows,
    numbers: Tensor,
    taken: Tensor,
    free: int,
    rule: Rule,
    budget: int,
    progress: Progress = lambda size: None,
) -> Tensor:
    """Add centers to `center_set` in place, and return this rank's picks by position.

    Rows go by their `numbers`, and at most `free` are not `taken`.
    Steps that were run beyond a stop change only later centers, which are dropped.
    """
    known = len(center_set)
    capacity = max(known, min(budget, known + free))
    newton = NewtonSteps(center_set.kernel, center_set.regularization, rows, taken, capacity)
    newton.begin(center_set.centers, center_set.lower, center_set.weights)
    # One tensor: a small one kept from each step would pin that step's large ones in the allocator's heap.
    labels, picks = numbers.double(), numbers.new_empty(capacity + 1)
    ahead, unread = 0 if rows.x.is_cpu else _STEPS_AHEAD, []
    for size in range(known, capacity + 1):
        index, bids = _bids(newton, labels, rule)
        picks[size : size + 1] = index
        unread.append(bids)
        if len(unread) > ahead or size == capacity:
            for ranks in torch.stack(unread).tolist() if ahead else [bids.tolist()]:
                best_score, residual, power, _ = map(max, zip(*ranks, strict=True))
                done = len(center_set)
                center_set.max_residual[done], center_set.max_power[done] = residual**0.5, power**0.5
                if center_set.finished(rule, budget, residual**0.5, best_score, free - done + known):
                    center_set.centers, center_set.weights = newton.centers[:done], newton.weights[:done]
                    center_set.lower = newton.lower[:done, :done]
                    return picks[known:done]
                center_set.ids.append(int(max(ranks, key=lambda bid: bid[0])[3]))
                progress(done + 1)
            unread.clear()
        # Ties go to the first rank and its first row, whatever the number of ranks.
        newton.add(size, index, int(bids[:, 0].argmax()) if rows.world.size > 1 else 0)
    raise AssertionError("a full selection is finished")


def _bids(newton: NewtonSteps, labels: Tensor, rule: Rule) -> tuple[Tensor, Tensor]:
    """This rank's best row, and each rank's score, largest squared residual and power, and label."""
    rows, top_power = newton.rows, largest(newton.power)
    squared_residual = rows.weighted(newton.residual.T).T.square().sum(0)
    max_power = rows.world.stack(top_power).max().sqrt() if rule.stabilization else 0.0
    scores = rule.scores(squared_residual, newton.power, max_power)
    if not len(scores):
        scores, labels = scores.new_full((1,), -math.inf), labels.new_zeros(1)
    index = scores.argmax(0, keepdim=True)
    bid = scores.index_select(0, index), largest(squared_residual), top_power, labels.index_select(0, index)
    return index, rows.world.stack(torch.cat(bid))
