"""Pareto fronts of costs, and the expected gain in the volume that they dominate."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

# The volume of a front is measured up to its worst costs, plus this share of its extent or of one spread.
_BEYOND_THE_FRONT = 0.25
_BOX_BUDGET = 600


@dataclass(frozen=True)
class Front:
    """The costs (rows, k) that a new run must beat. With one cost, it is the best value."""

    costs: np.ndarray

    def extended(self, costs: np.ndarray) -> "Front":
        """With more `costs` (rows, k), of which those with a NaN do not count."""
        joined = np.vstack([costs, self.costs])
        return Front(joined[non_dominated(joined)])

    @cached_property
    def boxes(self) -> Tensor:
        """Its `open_boxes`. They multiply with the number of costs, so a large front is thinned."""
        reference = self.costs.max(0) + _BEYOND_THE_FRONT * np.ptp(self.costs, axis=0).clip(1)
        step = self.costs.size * self.costs.shape[1] // _BOX_BUDGET + 1
        return torch.from_numpy(open_boxes(self.costs[::step], reference))


def non_dominated(costs: np.ndarray) -> np.ndarray:
    """The rows of `costs` (rows, k) that no other beats, by their first cost. A row with NaN is beaten."""
    left, front = np.flatnonzero(~np.isnan(costs).any(1)), []
    left = left[np.lexsort(costs[left].T[::-1])]
    while len(left):
        front.append(left[0])
        left = left[(costs[left] < costs[left[0]]).any(1)]
    return np.array(front, dtype=int)


def open_boxes(front: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """(2, boxes, k): the corners of disjoint boxes that fill what `front` leaves below `reference`."""
    boxes = [(np.full(len(reference), -np.inf), reference)]
    for point in front:
        cut = []
        for low, high in boxes:
            if (high <= point).any():
                cut.append((low, high))
                continue
            for axis in np.flatnonzero(low < point):
                is_axis = np.arange(len(point)) == axis
                cut.append((low, np.where(is_axis, point, high)))
                low = np.where(is_axis, point, low)
        boxes = cut
    return np.array(boxes).transpose(1, 0, 2)


def hypervolume(front: np.ndarray, reference: np.ndarray) -> float:
    """The volume below `reference` (k,) that the costs `front` (rows, k) dominate."""
    if not len(front := front[(front < reference).all(1)]):
        return 0.0
    low, high = open_boxes(front[non_dominated(front)], reference).clip(front.min(0))
    return float((reference - front.min(0)).prod() - (high - low).prod(1).sum())


def log_volume_gain(boxes: Tensor, costs: Tensor, deviations: Tensor) -> Tensor:
    """(rows,): the log expected volume that independent normal `costs` (rows, k) take from the `boxes`.

    With one cost and one box, this is the expected improvement.
    """
    gains, is_open = boxes[:, None] - costs[:, None], boxes[0].isinf()
    high = log_improvement(gains[1], deviations[:, None])
    if not is_open.all():
        low = log_improvement(gains[0].where(~is_open, 0), deviations[:, None])
        high = high + torch.log1p(-(low - high).clamp(max=-1e-12).exp()).where(~is_open, 0)
    return high.sum(2).logsumexp(1)


def log_improvement(gain: Tensor, deviation: Tensor) -> Tensor:
    """log E max(gain + deviation · ε, 0) for a standard normal ε, which must not underflow far below zero."""
    z = gain / deviation
    ahead, behind = z.clamp(min=-1), (-z).clamp(min=1)
    near = (torch.exp(-ahead.square() / 2) / math.sqrt(2 * math.pi) + ahead * torch.special.ndtr(ahead)).log()
    tail = 1 - behind * math.sqrt(math.pi / 2) * torch.special.erfcx(behind / math.sqrt(2))
    far = torch.where(behind < 1e4, tail, behind**-2).log() - (behind.square() + math.log(2 * math.pi)) / 2
    return deviation.log() + torch.where(z > -1, near, far)
