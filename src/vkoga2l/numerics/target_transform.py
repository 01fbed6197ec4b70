"""Between a target's own units and the standardized values that the parts of a model add up to."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

# e^t stops here, so that its square stays finite.
LARGEST_EXPONENT = 340.0


@dataclass(frozen=True)
class TargetTransform:
    """T(y) = shift + scale · s, for each target. T is y^power for a power in (0, 1], and log y for 0."""

    shift: Tensor
    scale: Tensor  # Zero for a constant target.
    power: Tensor

    @cached_property
    def is_linear(self) -> bool:
        """Whether no target has a root or a logarithm."""
        return bool((self.power == 1).all())

    def to_standard(self, y: Tensor) -> Tensor:
        """s from y, (…, q). NaN stays NaN."""
        centered = power_transform(y, self.power) - self.shift
        return torch.where(self.scale > 0, centered / self.scale, 0 * centered)

    def from_standard(self, s: Tensor) -> Tensor:
        """y from s, (…, q)."""
        t = torch.addcmul(self.shift, s, self.scale)
        return t if self.is_linear else inverse_power_transform(t, self.power)

    def slope(self, s: Tensor) -> Tensor:
        """dy/ds at s, (…, q)."""
        if self.is_linear:
            return self.scale.expand_as(s)
        y = self.from_standard(s)
        bent = y.abs() ** (1 - self.power) / torch.where(self.power > 0, self.power, 1)
        return self.scale * bent

    def of(self, targets: Tensor | slice) -> "TargetTransform":
        """The transform of some of the targets."""
        return TargetTransform(self.shift[targets], self.scale[targets], self.power[targets])

    def on(self, device: torch.device | str) -> "TargetTransform":
        """A copy on `device`."""
        return TargetTransform(self.shift.to(device), self.scale.to(device), self.power.to(device))


def power_transform(y: Tensor, power: Tensor) -> Tensor:
    """T(y) for y (…, q): y^power, or log y where `power` (q,) is 0."""
    positive = y.clamp(min=1e-300)
    return torch.where(power == 1, y, torch.where(power == 0, positive.log(), positive**power))


def inverse_power_transform(t: Tensor, power: Tensor) -> Tensor:
    """y from t = T(y), (…, q). It is finite for every t."""
    # Each form gets only its own targets' values, or another's overflow would spoil the gradient.
    is_log, is_root = power == 0, (power > 0) & (power < 1)
    grown = torch.where(is_log, t, 0).clamp(max=LARGEST_EXPONENT).exp()
    raised = torch.where(is_root, t, 0).relu() ** torch.where(is_root, 1 / power, 1)
    return torch.where(is_log, grown, torch.where(is_root, raised, t))
