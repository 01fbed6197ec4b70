"""A user's radial function, with the interface of the built-in ones."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from vkoga2l.numerics.kernels import COINCIDENT, Kernel


@dataclass(frozen=True)
class UserKernel(Kernel):
    family: str = "user"
    # From squared distances to values, entry by entry.
    function: Callable[[Tensor], Tensor] = field(kw_only=True)

    def __post_init__(self) -> None:
        """Any function is allowed."""

    def __str__(self) -> str:
        return f"user-defined ({name_of(self.function)})"

    @property
    def has_cusp(self) -> bool:
        """It may have one, so close pairs are measured exactly."""
        return True

    @cached_property
    def curvature(self) -> float | None:
        """The limit of φ'(r)/r. Where there is a cusp, that slope keeps growing towards zero."""
        tensors = self.function.state_dict().values() if isinstance(self.function, torch.nn.Module) else ()
        device = next((tensor.device for tensor in tensors), "cpu")
        squared = torch.tensor([1e-16, 1e-12], dtype=torch.float64, device=device)
        near, farther = self.evaluate_with_slope_(squared)[1].tolist()
        return near if math.isclose(near, farther, rel_tol=0.01, abs_tol=1e-6) else None

    def __call__(self, squared: Tensor) -> Tensor:
        # The function never sees a zero, at which a root would have no derivative.
        is_apart = squared > COINCIDENT
        return self.function(squared.where(is_apart, 1.0)).where(is_apart, 1.0)

    def evaluate_(self, squared: Tensor, scratch: Tensor | None = None) -> Tensor:
        return self(squared)

    def evaluate_with_slope_(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        # Predictions run in inference mode, whose tensors autograd refuses.
        with torch.inference_mode(False), torch.enable_grad():
            squared = squared.detach().clone().requires_grad_()
            values = self(squared)
            (by_squared,) = torch.autograd.grad(values.sum(), squared)
        return values.detach(), 2 * by_squared


def name_of(part: object) -> str:
    """The name of a user's function, or of the class of their module."""
    part = getattr(part, "func", part)
    return str(getattr(part, "__name__", type(part).__name__))
