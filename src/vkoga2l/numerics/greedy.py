"""VKOGA: greedy center selection in a Newton basis, on embedded rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from vkoga2l.numerics.covariance import Covariance, translates_of
from vkoga2l.numerics.kernels import COINCIDENT
from vkoga2l.numerics.linalg import cholesky
from vkoga2l.numerics.pairwise import Translates, row_chunks
from vkoga2l.numerics.rows import Rows

BETA_OF_RULE = {"p": 0.0, "f_times_p": 0.5, "f": 1.0, "f_over_p": math.inf}

# A squared power function below this is rounding error.
_POWER_FLOOR = 1e-13

Progress = Callable[[int], None]


@dataclass(frozen=True)
class Rule:
    """Pick the largest ‖r‖^β P^(1−β) among rows with P ≥ stabilization · max P."""

    beta: float
    stabilization: float = 0.0
    residual_tolerance: float = -math.inf
    power_tolerance: float = 0.0

    @property
    def needs_power(self) -> bool:
        return self.beta != 1 or self.stabilization > 0 or self.power_tolerance > 0

    def scores(self, squared_residual: Tensor, squared_power: Tensor, max_power: float) -> Tensor:
        """Numbers in the order of the rule's scores, and −1 for rows that may not be picked."""
        if self.beta == 0:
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
        return torch.where(admitted, score, -1.0)


@dataclass
class Selection:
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
    ) -> "Selection":
        """Start from given centers, of which there may be none."""
        lower = cholesky(translates_of(kernel, centers).matrix(centers), regularization).lower
        weights = torch.linalg.solve_triangular(lower, values, upper=False)
        return cls(kernel, regularization, centers, lower, weights, [-1] * len(centers))

    def __len__(self) -> int:
        return len(self.ids)

    def first(self, size: int) -> "Selection":
        parts = self.centers[:size], self.lower[:size, :size], self.weights[:size], self.ids[:size]
        return Selection(self.kernel, self.regularization, *parts)

    def coefficients(self) -> Tensor:
        return torch.linalg.solve_triangular(self.lower.T, self.weights, upper=True)

    def taken(self, rows: Rows) -> Tensor:
        """Which of this rank's rows are centers already, or lie on a given center."""
        taken = torch.zeros(len(rows.x), dtype=torch.bool, device=rows.x.device)
        ids = torch.tensor(self.ids, dtype=torch.long, device=rows.x.device)
        taken[ids[rows.owns(ids)] - rows.start] = True
        if len(given := self.centers[ids < 0]):
            taken |= Translates.exact(given).nearest(rows.x)[0] <= COINCIDENT
        return taken

    def finished(self, rule: Rule, budget: int, max_residual: float, best_score: float, free: int) -> bool:
        """Whether to stop here; `stop` then says why."""
        if len(self) >= budget:
            self.stop = "centers"
        elif free == 0:
            self.stop = "rows"
        elif len(self) and max_residual <= rule.residual_tolerance:
            self.stop = "residual"
        elif best_score < 0:
            self.stop = "power"
        else:
            return False
        return True


def select_exactly(
    selection: Selection,
    rows: Rows,
    rule: Rule,
    budget: int,
    progress: Progress = lambda size: None,
    taken: Tensor | None = None,
) -> Selection:
    """Grow `selection` one center at a time, up to `budget`. Memory is one basis row per center."""
    z, world, known = rows.x, rows.world, len(selection)
    taken = selection.taken(rows) if taken is None else taken
    free = int(world.sum_((~taken).sum()))
    capacity = max(known, min(budget, known + free))
    centers, weights = (_padded(part, capacity) for part in (selection.centers, selection.weights))
    lower = _padded(_padded(selection.lower.T, capacity).T, capacity)

    basis = z.new_empty(capacity, len(z))
    residual = rows.y.T.clone(memory_format=torch.contiguous_format)
    columns = translates_of(selection.kernel, z)
    power = columns.diagonal(z) + selection.regularization
    if known:
        translates = translates_of(selection.kernel, selection.centers)
        for chunk in row_chunks(z, known, least=1024):
            part = torch.linalg.solve_triangular(selection.lower, translates.matrix(z[chunk]).T, upper=False)
            basis[:known, chunk] = part
            residual[:, chunk] -= selection.weights.T @ part
            power[chunk] -= part.square().sum(0)
    power.clamp_(min=0).masked_fill_(taken, 0)
    residual.masked_fill_(taken, 0)
    widths = [1, 1, z.shape[1], len(residual)]

    while True:
        size = len(selection)
        squared_residual = rows.weighted(residual.T).T.square().sum(0)
        max_power = float(world.stack(largest(power)).max()) ** 0.5 if rule.stabilization else 0.0
        scores = rule.scores(squared_residual, power, max_power)
        bids = world.stack(torch.stack([largest(scores, -1), largest(squared_residual), largest(power)]))
        best_score, worst_residual, worst_power = bids.amax(0).tolist()
        selection.max_residual[size], selection.max_power[size] = worst_residual**0.5, worst_power**0.5
        if selection.finished(rule, budget, worst_residual**0.5, best_score, free - size + known):
            break

        # Ties go to the first rank and its first row, whatever the number of ranks.
        owner = int(bids[:, 0].argmax())
        if owner == world.rank:
            i = int(scores.argmax())
            parts = [z.new_tensor([rows.start + i]), power[i, None], z[i], residual[:, i], basis[:size, i]]
            pick = torch.cat(parts)
        else:
            pick = z.new_empty(sum(widths) + size)
        row_id, own_power, center, own_residual, earlier = world.broadcast_(pick, owner).split(
            [*widths, size]
        )

        pivot = float(own_power) ** 0.5
        v = basis[size]
        torch.addmv(columns.matrix(center[None])[0], basis[:size].T, earlier, alpha=-1, out=v).div_(pivot)
        centers[size], weights[size] = center, own_residual / pivot
        lower[size, :size], lower[size, size] = earlier, pivot
        residual.addr_(weights[size], v, alpha=-1)
        power.addcmul_(v, v, value=-1).clamp_(min=0)
        if owner == world.rank:
            # What the μ on the diagonal amounts to. A power of zero also bars a second pick.
            power[i], taken[i] = 0, True
        residual.masked_fill_(taken, 0)
        selection.ids.append(int(row_id))
        progress(size + 1)

    selection.centers, selection.weights, selection.lower = (
        centers[:size],
        weights[:size],
        lower[:size, :size],
    )
    return selection


def largest(values: Tensor, empty: float = 0.0) -> Tensor:
    """The maximum, which a rank without rows must also have."""
    return values.max() if len(values) else values.new_tensor(empty)


def _padded(matrix: Tensor, rows: int) -> Tensor:
    return torch.cat([matrix, matrix.new_zeros(rows - len(matrix), matrix.shape[1])])
