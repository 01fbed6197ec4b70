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

    A column with a positive asinh scale first becomes asinh(x / scale), a logarithm defined for every x.
    """

    kind: str
    shift: Tensor
    factor: Tensor
    asinh_scales: Tensor | None = None

    @classmethod
    def fit(cls, x: Tensor, kind: str, asinh_scales: Tensor | None = None) -> "Scaling":
        """The scaling of this `kind` for the rows x, (rows, d)."""
        x = _compressed(x, asinh_scales)
        shift, spread = torch.stack([_center_and_spread(column, kind) for column in x.T], 1)
        return cls(kind, shift, torch.where(spread > 0, 1 / spread, 0), asinh_scales)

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
        """(rows, d): the derivative of each scaled input by that input."""
        z, slope = self._standardize(x), self.factor.expand_as(x)
        if self.asinh_scales is not None:
            slope = slope / torch.where(self.asinh_scales > 0, torch.hypot(x, self.asinh_scales), 1)
        if self.kind == "tanh":
            return slope * (1 - torch.tanh(z / TANH_LIMIT).square())
        if self.kind == "robust":
            return slope * (1 + (z - z.clamp(-BULK, BULK)).square()).rsqrt()
        return slope

    def on(self, device: torch.device | str) -> "Scaling":
        """A copy on `device`."""
        asinh_scales = None if self.asinh_scales is None else self.asinh_scales.to(device)
        return Scaling(self.kind, self.shift.to(device), self.factor.to(device), asinh_scales)

    def _standardize(self, x: Tensor) -> Tensor:
        return _bounded((_compressed(x, self.asinh_scales) - self.shift) * self.factor)


def _compressed(x: Tensor, asinh_scales: Tensor | None) -> Tensor:
    if asinh_scales is None:
        return x
    return torch.where(
        asinh_scales > 0, torch.asinh(_bounded(x / torch.where(asinh_scales > 0, asinh_scales, 1))), x
    )


def _bounded(z: Tensor) -> Tensor:
    largest = LARGEST if z.dtype == torch.float64 else torch.finfo(z.dtype).max ** (1 / 3)
    return z.clamp(-largest, largest)


def mean_and_std(column: Tensor) -> Tensor:
    """(2,): both of a column, safe from overflow. The deviation is zero if values differ only by rounding."""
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
