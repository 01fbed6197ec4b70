"""The model as a torch.nn.Module, for use inside a larger graph.

Users store its state_dict and pickles, so attributes and buffers keep the names of the release that added
them: `branches` are the submodels, `knees` the asinh scales, and `tilts` the derivative coefficients.
"""

import copy
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from vkoga2l.compat.first_pickles import module_arguments
from vkoga2l.model.parts import KernelPart, NonlinearPart, Quadratic, Trend, for_kind
from vkoga2l.model.submodel import Submodel
from vkoga2l.numerics.hidden_units import HiddenUnits
from vkoga2l.numerics.networks import Activation, Network, UserNetwork
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform, inverse_link
from vkoga2l.numerics.user_kernel import UserKernel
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


class _TrendModule(_Holder):
    def __init__(self, part: Trend) -> None:
        super().__init__(intercepts=part.intercepts, slopes=part.slopes)

    def forward(self, w: Tensor) -> Tensor:
        return Trend(**self.held).values(w)


class _KernelModule(_Holder):
    def __init__(self, part: KernelPart) -> None:
        stretch = (
            torch.ones_like(part.centers) if part.inverse_scales is None else part.inverse_scales.square()
        )
        super().__init__(
            projection=part.projection,
            centers=part.centers,
            stretch=stretch,
            offsets=part.offsets,
            tilts=part.derivative_coefficients,
        )
        self._kernel = part.kernel
        if isinstance(part.kernel, UserKernel) and isinstance(part.kernel.function, nn.Module):
            # As a child, it moves along to another device.
            self.kernel = copy.deepcopy(part.kernel.function)
            self._kernel = UserKernel(function=self.kernel)

    def forward(self, w: Tensor) -> Tensor:
        projection, centers, stretch, offsets, linear = self.held.values()
        z = w @ projection
        if self._kernel.has_cusp:
            squared = ((z[:, None] - centers).square() * stretch).sum(-1)
        else:
            pulled = stretch * centers
            squared = z.square() @ stretch.T + (pulled * centers).sum(1) - 2 * z @ pulled.T
        matrix = self._kernel.twice_differentiable(squared)
        if linear is None:
            return matrix @ offsets
        return matrix @ offsets + (torch.tensordot(matrix, linear, 1) * z[:, :, None]).sum(1)


class _QuadraticModule(_Holder):
    def __init__(self, part: Quadratic) -> None:
        super().__init__(curvatures=part.curvatures)

    def forward(self, w: Tensor) -> Tensor:
        return Quadratic(**self.held).values(w)


class _NonlinearModule(_Holder):
    def __init__(self, part: NonlinearPart) -> None:
        super().__init__(**vars(part.units), log_amplitudes=part.log_amplitudes, slopes=part.slopes)
        self.expansion = _KernelModule(part.expansion)

    def forward(self, w: Tensor) -> Tensor:
        weights, biases, log_amplitudes, slopes = self.held.values()
        h = HiddenUnits(weights, biases)(w)
        return (h @ log_amplitudes).exp()[:, None] * self.expansion(torch.cat([w, h], 1)) + h @ slopes


_MODULES: dict[type, type[nn.Module]] = {
    KernelPart: _KernelModule,
    Trend: _TrendModule,
    Quadratic: _QuadraticModule,
    NonlinearPart: _NonlinearModule,
}


class _DeepStep(_Holder):
    def forward(self, t: Tensor) -> Tensor:
        heights, weights = self.held.values()
        return Activation(heights).by_definition(t) @ weights


def _network_module(network: Network) -> nn.Module:
    if isinstance(network, UserNetwork):
        return copy.deepcopy(network.module)
    steps = zip(network.activations, network.weights, strict=True)
    return nn.Sequential(*(_DeepStep(heights=one.heights, weights=weights) for one, weights in steps))


class _SubmodelModule(_Holder):
    def __init__(self, submodel: Submodel) -> None:
        scaling, warp = submodel.scaling, submodel.warp
        super().__init__(
            shift=scaling.shift,
            factor=scaling.factor,
            knees=scaling.asinh_scales,
            knots=warp.knots if warp else None,
            slopes=warp.slopes if warp else None,
            targets=submodel.targets,
        )
        self._scaling = scaling.kind
        if submodel.network:
            self.network = _network_module(submodel.network)
        self.parts = nn.ModuleList(for_kind(part, _MODULES, "to_torch")(part) for part in submodel.parts)

    def forward(self, x: Tensor, total: Tensor) -> Tensor:
        shift, factor, asinh_scales, knots, slopes, targets = self.held.values()
        w = Scaling(self._scaling, shift, factor, asinh_scales)(x)
        if knots is not None:
            w = Warp(knots, slopes)(w)
        if hasattr(self, "network"):
            w = self.network(w)
        for part in self.parts:
            total = total.index_add(1, targets, part(w))
        return total


class SurrogateModule(_Holder):
    """Maps encoded inputs (…, d) to targets (…, q), both in the user's units. Its tensors are buffers."""

    def __init__(self, submodels: tuple[Submodel, ...], transform: TargetTransform) -> None:
        power = None if transform.is_linear else transform.power
        super().__init__(
            target_shift=transform.shift,
            target_scale=transform.scale,
            target_power=power,
            target_asymptotes=transform.asymptotes,
            target_bounds=transform.bounds,
        )
        self.branches = nn.ModuleList(map(_SubmodelModule, submodels))
        self._inputs = len(submodels[0].scaling.shift)
        self._magnification = max(map(_magnification, submodels))

    def forward(self, x: Tensor) -> Tensor:
        # A module that an earlier release pickled lacks the last two.
        names = ("shift", "scale", "power", "asymptotes", "bounds")
        shift, scale, power, asymptotes, bounds = (self.held.get(f"target_{name}") for name in names)
        assert shift is not None and scale is not None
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
        for submodel in self.branches:
            total = submodel(rows, total)
        y = torch.addcmul(shift, total, scale)
        y = y if power is None else inverse_link(y, power, asymptotes)
        y = y if bounds is None else y.clamp(*bounds)
        return y.reshape(*x.shape[:-1], y.shape[1]).to(x.dtype if x.is_floating_point() else y.dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_kernel" in state:
            SurrogateModule.__init__(self, *module_arguments(state))
        else:
            super().__setstate__(state)


def _magnification(submodel: Submodel) -> float:
    """About how much a relative rounding error grows on its way to the standardized targets."""
    growth = float((submodel.scaling.shift * submodel.scaling.factor).abs().max())
    for part in submodel.expansions:
        reach = 1 + part.centers.square().sum(1).median()
        growth += float(reach * part.offsets.norm(dim=0).max())
    return growth
