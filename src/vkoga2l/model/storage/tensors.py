"""Taking tensors out of a file, each checked against the sizes seen so far."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class TensorReader:
    """Gives each tensor once, or raises ValueError. A letter names an axis, whose first use sets its size."""

    tensors: dict[str, Tensor]
    sizes: dict[str, int]
    prefix: str = ""
    user_parts: Mapping[str, Any] = field(default_factory=dict)  # The caller's code, by its role.

    def inner(self, name: str) -> "TensorReader":
        """A reader of the tensors under `name`, which starts from the sizes known here."""
        return TensorReader(self.tensors, dict(self.sizes), f"{self.prefix}{name}.", self.user_parts)

    def take(self, name: str, axes: str, dtype: torch.dtype = torch.float64, signed: bool = True) -> Tensor:
        """A finite tensor with these `axes`, and without negative entries unless it is `signed`."""
        name = self.prefix + name
        if (tensor := self.tensors.pop(name, None)) is None:
            raise ValueError(f"missing tensor {name!r}")
        if tensor.ndim != len(axes) or any(
            size == 0 or self.sizes.setdefault(axis, size) != size
            for axis, size in zip(axes, tensor.shape, strict=True)
        ):
            raise ValueError(f"{name} has the wrong shape")
        if tensor.dtype != dtype or not tensor.isfinite().all():
            raise ValueError(f"{name} does not hold finite numbers of the right type")
        if not signed and (tensor < 0).any():
            raise ValueError(f"{name} is negative")
        return tensor

    def maybe(
        self, name: str, axes: str, dtype: torch.dtype = torch.float64, signed: bool = True
    ) -> Tensor | None:
        """As `take`, for a tensor that may be absent."""
        return self.take(name, axes, dtype, signed) if self.prefix + name in self.tensors else None

    def take_all(self, prefix: str) -> dict[str, Tensor]:
        """The tensors under `prefix`, of any shape and type, by the rest of their names."""
        names = [name for name in self.tensors if name.startswith(self.prefix + prefix)]
        return {name.removeprefix(self.prefix + prefix): self.tensors.pop(name) for name in names}

    def points(self, name: str) -> Tensor:
        """(n, b): points whose squared distances do not overflow."""
        points = self.take(name, "nb")
        if not points.square().sum().mul(4).isfinite():
            raise ValueError("the centers are too large")
        return points

    def targets(self) -> Tensor:
        """(t,): ascending numbers of the model's targets."""
        targets = self.take("targets", "t", torch.int64, signed=False)
        if (targets.diff() <= 0).any() or targets[-1] >= self.sizes["q"]:
            raise ValueError(f"{self.prefix}targets are not the model's")
        return targets
