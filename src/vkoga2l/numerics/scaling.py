"""From the user's units to numbers of order one, fitted on training rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

# How each way of scaling treats large standardized values z:
#   tanh      TANH_LIMIT · tanh(z / TANH_LIMIT)
#   robust    z within ±BULK, and from there on asinh of the excess
TANH_LIMIT = 5.0
BULK = 4.0
# Standardized values are cut off here, so that their squares stay finite.
LARGEST = 1e100

_SAMPLE_ROWS = 50_000


@dataclass(frozen=True)
class Scaling:
    """z = (x − shift) · factor, then `kind`'s treatment. A constant column has the factor zero.

    A column with a positive knee first becomes asinh(x / knee): a logarithm that is defined for every x.
    """

    kind: str
    shift: Tensor
    factor: Tensor
    knees: Tensor | None = None

    @classmethod
    def fit(cls, x: Tensor, kind: str, knees: Tensor | None = None) -> "Scaling":
        x = _compressed(x, knees)
        shift, spread = torch.stack([_center_and_spread(column, kind) for column in x.T], 1)
        return cls(kind, shift, torch.where(spread > 0, 1 / spread, 0), knees)

    def __call__(self, x: Tensor) -> Tensor:
        z = self._standardize(x)
        if self.kind == "tanh":
            return TANH_LIMIT * torch.tanh(z / TANH_LIMIT)
        if self.kind == "robust":
            # The bulk stays exactly linear, which keeps a rotated direction a direction.
            inside = z.clamp(-BULK, BULK)
            return inside + torch.asinh(z - inside)
        return z

    def derivative(self, x: Tensor) -> Tensor:
        z, slope = self._standardize(x), self.factor.expand_as(x)
        if self.knees is not None:
            slope = slope / torch.where(self.knees > 0, torch.hypot(x, self.knees), 1)
        if self.kind == "tanh":
            return slope * (1 - torch.tanh(z / TANH_LIMIT).square())
        if self.kind == "robust":
            return slope * (1 + (z - z.clamp(-BULK, BULK)).square()).rsqrt()
        return slope

    def on(self, device: torch.device | str) -> "Scaling":
        knees = None if self.knees is None else self.knees.to(device)
        return Scaling(self.kind, self.shift.to(device), self.factor.to(device), knees)

    def _standardize(self, x: Tensor) -> Tensor:
        return _bounded((_compressed(x, self.knees) - self.shift) * self.factor)


def _compressed(x: Tensor, knees: Tensor | None) -> Tensor:
    if knees is None:
        return x
    return torch.where(knees > 0, torch.asinh(_bounded(x / torch.where(knees > 0, knees, 1))), x)


def _bounded(z: Tensor) -> Tensor:
    largest = LARGEST if z.dtype == torch.float64 else torch.finfo(z.dtype).max ** (1 / 3)
    return z.clamp(-largest, largest)


def mean_and_std(column: Tensor) -> Tensor:
    """Safe from overflow and underflow. The deviation is zero if values differ only by rounding."""
    low, high = column.aminmax()
    middle, radius = low / 2 + high / 2, high / 2 - low / 2
    if radius <= max(4 * torch.finfo(column.dtype).eps * abs(float(middle)), 1e-300):
        return torch.stack([middle, torch.zeros_like(middle)])
    std, mean = torch.std_mean((column - middle) / radius, correction=0)
    return torch.stack([middle + radius * mean, radius * std])


def _center_and_spread(column: Tensor, kind: str) -> Tensor:
    plain = mean_and_std(column)
    if kind == "none":
        # Centering changes no distance, and saves digits.
        return torch.stack([plain[0], plain[1].sign()])
    if kind != "robust" or plain[1] == 0:
        return plain
    low, high = column.aminmax()
    if ((column == low) | (column == high)).all():
        # A rare flag is no outlier: its two values lie two units apart, like those of a common one.
        return torch.stack([plain[0], high / 2 - low / 2])
    ordered = column[:: len(column) // _SAMPLE_ROWS + 1].sort().values
    cut = max(len(ordered) // 50, 1 if len(ordered) > 9 else 0)
    trimmed = mean_and_std(ordered.clamp(ordered[cut], ordered[-1 - cut]))
    return trimmed if trimmed[1] > 0 else plain
