"""The model as a torch.nn.Module, for use inside a larger graph."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from vkoga2l.model.branch import Branch
from vkoga2l.model.parts import KernelPart, Trend
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform, unbend
from vkoga2l.numerics.warp import Warp

# Rounding beyond this share of a target's spread gets a warning.
_TOLERATED_ROUNDING = 1e-4


class _Holder(nn.Module):
    def __init__(self, **tensors: Tensor | None) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            self.register_buffer(name, None if tensor is None else tensor.clone())

    @property
    def held(self) -> dict[str, Any]:
        return self._buffers


class _Trend(_Holder):
    def __init__(self, part: Trend) -> None:
        super().__init__(intercepts=part.intercepts, slopes=part.slopes)

    def forward(self, w: Tensor) -> Tensor:
        return Trend(**self.held).values(w)


class _KernelPart(_Holder):
    def __init__(self, part: KernelPart) -> None:
        stretch = torch.ones_like(part.centers) if part.widths is None else part.widths.square()
        super().__init__(
            projection=part.projection,
            centers=part.centers,
            stretch=stretch,
            offsets=part.offsets,
            tilts=part.tilts,
        )
        self._kernel = part.kernel

    def forward(self, w: Tensor) -> Tensor:
        projection, centers, stretch, offsets, tilts = self.held.values()
        z = w @ projection
        if self._kernel.has_cusp:
            squared = ((z[:, None] - centers).square() * stretch).sum(-1)
        else:
            pulled = stretch * centers
            squared = z.square() @ stretch.T + (pulled * centers).sum(1) - 2 * z @ pulled.T
        matrix = self._kernel(squared)
        if tilts is None:
            return matrix @ offsets
        return matrix @ offsets + (torch.tensordot(matrix, tilts, 1) * z[:, :, None]).sum(1)


class _Branch(_Holder):
    def __init__(self, branch: Branch) -> None:
        scaling, warp = branch.scaling, branch.warp
        super().__init__(
            shift=scaling.shift,
            factor=scaling.factor,
            knees=scaling.knees,
            knots=warp.knots if warp else None,
            slopes=warp.slopes if warp else None,
            targets=branch.targets,
        )
        self._scaling = scaling.kind
        self.parts = nn.ModuleList(
            _Trend(part) if isinstance(part, Trend) else _KernelPart(part) for part in branch.parts
        )

    def forward(self, x: Tensor, total: Tensor) -> Tensor:
        shift, factor, knees, knots, slopes, targets = self.held.values()
        w = Scaling(self._scaling, shift, factor, knees)(x)
        if knots is not None:
            w = Warp(knots, slopes)(w)
        for part in self.parts:
            total = total.index_add(1, targets, part(w))
        return total


class SurrogateModule(_Holder):
    """Maps encoded inputs (…, d) to targets (…, q), both in the user's units. Its tensors are buffers."""

    def __init__(self, branches: tuple[Branch, ...], transform: TargetTransform) -> None:
        power = None if transform.is_linear else transform.power
        super().__init__(target_shift=transform.shift, target_scale=transform.scale, target_power=power)
        self.branches = nn.ModuleList(map(_Branch, branches))
        self._inputs = len(branches[0].scaling.shift)
        self._magnification = max(map(_magnification, branches))

    def forward(self, x: Tensor) -> Tensor:
        shift, scale, power = self.held.values()
        if x.shape[-1] != self._inputs:
            raise ValueError(f"the model takes {self._inputs} encoded inputs, not {x.shape[-1]}")
        rounding = torch.finfo(shift.dtype).eps * self._magnification
        if shift.dtype != torch.float64 and rounding > _TOLERATED_ROUNDING:
            warnings.warn(
                f"In {shift.dtype}, rounding may reach {rounding:.1e} of a target's spread, as this model's "
                "coefficients are large. Keep the module in float64; it takes inputs of any type.",
                stacklevel=2,
            )
        rows = x.reshape(-1, x.shape[-1]).to(shift.dtype)
        total = rows.new_zeros(len(rows), len(shift))
        for branch in self.branches:
            total = branch(rows, total)
        y = torch.addcmul(shift, total, scale)
        y = y if power is None else unbend(y, power)
        return y.reshape(*x.shape[:-1], y.shape[1]).to(x.dtype if x.is_floating_point() else y.dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_kernel" not in state:
            return super().__setstate__(state)
        # Pickled by the first release, with the one part that a model then had.
        held, shift = state["_buffers"], state["_buffers"]["target_shift"]
        branch = Branch(
            Scaling(state["_scaling"], held["input_shift"], held["input_factor"]),
            None if held["warp_knots"] is None else Warp(held["warp_knots"], held["warp_slopes"]),
            torch.arange(len(shift), device=shift.device),
            (KernelPart(held["matrix"], state["_kernel"], held["centers"], held["coefficients"]),),
            "full",
            0.0,
        )
        ones = torch.ones_like(shift)
        SurrogateModule.__init__(self, (branch,), TargetTransform(shift, ones, ones))


def _magnification(branch: Branch) -> float:
    """About how much a relative rounding error grows on its way to the standardized targets."""
    growth = float((branch.scaling.shift * branch.scaling.factor).abs().max())
    for part in branch.parts:
        if isinstance(part, KernelPart):
            reach = 1 + part.centers.square().sum(1).median()
            growth += float(reach * part.offsets.norm(dim=0).max())
    return growth
