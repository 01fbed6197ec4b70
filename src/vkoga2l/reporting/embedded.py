"""The model as the page's script takes it, cut to the room that the page has."""

import base64
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields, is_dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vkoga2l.model.local_scale import LocalScale
from vkoga2l.model.parts import KernelPart, NonlinearPart, Part, Quadratic, Trend, for_kind
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.covariance import as_sum
from vkoga2l.numerics.hidden_units import HiddenUnits
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.networks import REACH, SHARPNESS, DeepNetwork, Network
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.warp import Warp

# Further targets may fill this share of the room, and beyond it what the bands do not need.
_SHARE_OF_MEANS = 0.6

# A part's entries: those that its targets share, and the arrays with a row for each target.
_Split = tuple[dict[str, Any], dict[str, Tensor | None]]


def to_json(value: Any) -> str:
    """JSON that is safe inside a script element. Arrays become base64, which keeps every digit, and NaN."""
    return json.dumps(value, default=_plain, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return vars(value)
    array = value.numpy() if isinstance(value, Tensor) else np.asarray(value)
    kind = "f4" if array.dtype == np.float32 else "f8"
    return {kind: base64.b64encode(array.astype(f"<{kind}").tobytes()).decode()}


def embedded_model(predictor: Predictor, wanted: Sequence[int], room: int) -> dict[str, Any]:
    """The model, with as many of the `wanted` targets, and then of their bands, as fit into `room` bytes."""
    means = _Packing()
    for submodel in predictor.submodels:
        one = [part.weighted(torch.tensor([0]), torch.ones(1)) for part in submodel.parts]
        each = sum(_bytes(array) for part in one for array in _split(part)[1].values()) + 8
        whole = len(to_json([_inputs(submodel.scaling, submodel.warp), *map(_part, one)]))
        means.offer(submodel.targets, whole + len(_network_json(submodel.network)), each)
    terms, bands = predictor.variance_terms, _Packing()
    for term in terms:
        size = 0 if term.coefficient_root is None else term.coefficient_root.numel() * 8 // 3
        size += len(_network_json(term.embedding.network))
        bands.offer(term.targets, len(to_json(_term(term))) + size, 0)
    for scale in predictor.local_scales:
        bands.offer(scale.targets, len(to_json(_local_scale(scale))), 0)
    first = next((target for target in wanted if means.take(target, room)), None)
    most = max(_SHARE_OF_MEANS * room, room - bands.unpaid)
    targets = [target for target in wanted if target == first or means.take(target, most)]
    banded = [target for target in targets if bands.take(target, room - means.used)]

    # A submodel and its variance terms have equal networks, which the page holds once.
    slots: dict[str, int] = {}

    def slot_of(network: Network | None) -> int | None:
        return None if network is None else slots.setdefault(_network_json(network), len(slots))

    submodels = (submodel.weighted(predictor.flags(targets)) for submodel in predictor.submodels)
    kept = (term.weighted(predictor.flags(banded)) for term in terms)
    scales = (scale.of(predictor.flags(banded)) for scale in predictor.local_scales)
    return {
        "targets": targets,
        "banded": banded,
        "transform": {
            field.name: getattr(predictor.transform, field.name) for field in fields(predictor.transform)
        },
        "localScales": [_local_scale(scale) for scale in scales if scale],
        "noise": predictor.noise,
        "zScore": NormalDist().inv_cdf(0.975),
        "submodels": [
            _inputs(submodel.scaling, submodel.warp)
            | {"targets": submodel.targets.tolist(), "parts": [*map(_part, submodel.parts)]}
            | {"network": slot_of(submodel.network)}
            for submodel in submodels
            if submodel
        ],
        "terms": [
            _term(term)
            | {
                "coefficient_root": _columns(term.coefficient_root),
                "network": slot_of(term.embedding.network),
            }
            for term in kept
            if term
        ],
        "networks": [*map(json.loads, slots)],
    }


class _Packing:
    """Pieces that cost their bytes once, and some more for each of their targets that is taken."""

    def __init__(self) -> None:
        self.used = 0
        self._unpaid: list[int] = []
        self._needs: dict[int, list[tuple[int, int]]] = {}

    @property
    def unpaid(self) -> int:
        return sum(self._unpaid)

    def offer(self, targets: Tensor, once: int, each: int) -> None:
        for target in targets.tolist():
            self._needs.setdefault(target, []).append((len(self._unpaid), each))
        self._unpaid.append(once)

    def take(self, target: int, room: float) -> bool:
        cost = sum(self._unpaid[piece] + each for piece, each in self._needs[target])
        if self.used + cost > room:
            return False
        self.used += cost
        for piece, _ in self._needs[target]:
            self._unpaid[piece] = 0
        return True


def _bytes(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.numel() * 32 // 3 + 1


def _inputs(scaling: Scaling, warp: Warp | None) -> dict[str, Any]:
    return {
        "scaling": scaling,
        "warp": warp and {"knots": warp.knots, "pieces": warp.pieces.permute(1, 2, 0)},
    }


def _network_json(network: Network | None) -> str:
    """Its steps, or nothing if there is no network."""
    if network is None:
        return ""
    assert isinstance(network, DeepNetwork)
    steps = zip(network.activations, network.weights, strict=True)
    stored = [{"heights": activation.heights, "weights": weights.T} for activation, weights in steps]
    return to_json({"reach": REACH, "sharpness": SHARPNESS, "steps": stored})


def _kernel(kernel: Kernel) -> dict[str, Any]:
    return asdict(kernel) | {"polynomial": kernel.polynomial, "exponent": kernel.exponent}


def _part(part: Part) -> dict[str, Any]:
    shared, by_target = _split(part)
    return shared | by_target


def _split(part: Part) -> _Split:
    kinds: dict[type, Callable[[Any], _Split]] = {
        KernelPart: _kernel_part,
        Trend: _trend,
        Quadratic: _quadratic,
        NonlinearPart: _nonlinear_part,
    }
    return for_kind(part, kinds, "the report")(part)


def _kernel_part(part: KernelPart) -> _Split:
    linear = part.derivative_coefficients
    geometry = {
        "projection": part.projection.T,
        "centers": part.centers,
        "inverse_scales": part.inverse_scales,
    }
    return {"kind": "kernel", "kernel": _kernel(part.kernel), **geometry}, {
        "coefficients": part.coefficients.T,
        "derivative_coefficients": None if linear is None else linear.permute(2, 0, 1),
    }


def _trend(part: Trend) -> _Split:
    return {"kind": "trend"}, {"intercepts": part.intercepts, "slopes": part.slopes.T}


def _quadratic(part: Quadratic) -> _Split:
    return {"kind": "quadratic"}, {"curvatures": part.curvatures.permute(2, 0, 1)}


def _nonlinear_part(part: NonlinearPart) -> _Split:
    shared, by_target = _kernel_part(part.expansion)
    shared |= {"kind": "nonlinear", "units": _units(part.units), "log_amplitudes": part.log_amplitudes}
    return shared, by_target | {"slopes": part.slopes.T}


def _units(units: HiddenUnits | None) -> dict[str, Tensor] | None:
    return None if units is None else {"weights": units.weights.T, "biases": units.biases}


def _local_scale(scale: LocalScale) -> dict[str, Any]:
    return vars(scale) | {"targets": scale.targets.tolist()}


def _term(term: VarianceTerm) -> dict[str, Any]:
    """The page factorizes the centers' kernel matrix itself, which saves most of the bytes."""
    kernel = as_sum(term.kernel, term.centers.shape[1])
    return _inputs(term.scaling, term.embedding.warp) | {
        "projection": term.embedding.projection.T,
        "centers": term.centers,
        "scales": [scale._asdict() | {"kernel": _kernel(scale.kernel)} for scale in kernel.scales],
        **{name: getattr(kernel, name) for name in ("constant", "quadratic", "modulated")},
        "units": _units(term.embedding.units),
        "role": term.role,
        "log_noise": term.log_noise,
        "regularization": term.regularization,
        "center_noise": term.center_noise,
        "targets": term.targets.tolist(),
        "signal": term.signal,
    }


def _columns(upper: Tensor | None) -> Tensor | None:
    """Each column down to the diagonal, in the precision of the model file."""
    return None if upper is None else upper.T[torch.ones_like(upper, dtype=torch.bool).tril()].float()
