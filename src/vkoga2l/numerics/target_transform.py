"""Between a target's own units and the standardized values that the parts of a model add up to."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from torch import Tensor

# e^t stops here, so that its square stays finite.
LARGEST_EXPONENT = 340.0
# Stands for a bound that a target does not have. A model file holds only finite numbers.
UNBOUNDED = sys.float_info.max


@dataclass(frozen=True)
class TargetTransform:
    """T(y) = shift + scale · s, for each target. T is y^power for a power in (0, 1], and log y for 0.

    A target whose two asymptotes a and b differ has the power 0, and T(y) = log((y − a) / (b − y)).
    On the way back from s, y is clipped to its bounds.
    """

    shift: Tensor
    scale: Tensor  # Zero for a constant target.
    power: Tensor
    asymptotes: Tensor | None = None  # (2, q)
    bounds: Tensor | None = None  # (2, q): the floor and the ceiling.

    @cached_property
    def is_linear(self) -> bool:
        """Whether T is the identity for every target."""
        return bool((self.power == 1).all())

    @cached_property
    def saturates(self) -> Tensor:
        """(q,): whether a target has asymptotes."""
        return self.power < 0 if self.asymptotes is None else self.asymptotes[0] < self.asymptotes[1]

    @cached_property
    def reach(self) -> Tensor:
        """(2, q): the least and the greatest value that a prediction can take or approach."""
        return self.from_standard(self.scale.new_tensor([[-1e300], [1e300]]))

    def to_standard(self, y: Tensor) -> Tensor:
        """s from y, (…, q). NaN stays NaN."""
        centered = forward_link(y, self.power, self.asymptotes) - self.shift
        return torch.where(self.scale > 0, centered / self.scale, 0 * centered)

    def from_standard(self, s: Tensor) -> Tensor:
        """y from s, (…, q)."""
        y = self.unclipped(s)
        return y if self.bounds is None else y.clamp(*self.bounds)

    def unclipped(self, s: Tensor) -> Tensor:
        """y from s, (…, q), as if there were no bounds."""
        t = torch.addcmul(self.shift, s, self.scale)
        return t if self.is_linear else inverse_link(t, self.power, self.asymptotes)

    def slope(self, s: Tensor) -> Tensor:
        """(…, q): the derivative of `unclipped`."""
        if self.is_linear:
            return self.scale.expand_as(s)
        slope = self.unclipped(s).abs() ** (1 - self.power) / torch.where(self.power > 0, self.power, 1)
        if self.asymptotes is not None:
            t, (low, high) = torch.addcmul(self.shift, s, self.scale), self.asymptotes
            slope = torch.where(self.saturates, (high - low) * t.sigmoid() * (-t).sigmoid(), slope)
        return self.scale * slope

    def clipped_slope(self, s: Tensor) -> Tensor:
        """(…, q): the derivative of `from_standard`, which is zero beyond a bound."""
        slope = self.slope(s)
        return slope if self.bounds is None else slope * (self.unclipped(s) == self.from_standard(s))

    def of(self, targets: Tensor | slice) -> "TargetTransform":
        """The transform of some of the targets."""
        return self._each(lambda part: part[..., targets])

    def on(self, device: torch.device | str) -> "TargetTransform":
        """A copy on `device`."""
        return self._each(lambda part: part.to(device))

    def _each(self, function: Callable[[Tensor], Tensor]) -> "TargetTransform":
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: function(part) for name, part in parts.items() if part is not None})


def forward_link(y: Tensor, power: Tensor, asymptotes: Tensor | None = None) -> Tensor:
    """T(y) for y (…, q)."""
    positive = y.clamp(min=1e-300)
    t = torch.where(power == 1, y, torch.where(power == 0, positive.log(), positive**power))
    if asymptotes is None:
        return t
    low, high = asymptotes
    return torch.where(low < high, (y - low).clamp(min=1e-300).log() - (high - y).clamp(min=1e-300).log(), t)


def inverse_link(t: Tensor, power: Tensor, asymptotes: Tensor | None = None) -> Tensor:
    """y from t = T(y), (…, q). It is finite for every finite t."""
    # Each form gets only the values of the targets that it serves, or an overflow would spoil the gradient.
    is_log, is_root = power == 0, (power > 0) & (power < 1)
    grown = torch.where(is_log, t, 0).clamp(max=LARGEST_EXPONENT).exp()
    raised = torch.where(is_root, t, 0).relu() ** torch.where(is_root, 1 / power, 1)
    y = torch.where(is_log, grown, torch.where(is_root, raised, t))
    if asymptotes is None:
        return y
    low, high = asymptotes
    return torch.where(low < high, torch.lerp(low, high, t.sigmoid()), y)
