"""The model as the page's script takes it, cut to the room that the page has."""

import base64
import json
from collections.abc import Sequence
from dataclasses import asdict, is_dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vkoga2l.model.error_terms import ErrorTerm
from vkoga2l.model.network import Network
from vkoga2l.model.parts import Part, Trend
from vkoga2l.numerics.covariance import as_sum
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.warp import Warp

# Further targets may fill this share of the room, and beyond it what the bands do not need.
_SHARE_OF_MEANS = 0.6


def to_json(value: Any) -> str:
    """Safe inside a script element. Arrays are flattened to base64, which keeps every digit, and NaN."""
    return json.dumps(value, default=_plain, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        return vars(value)
    array = value.numpy() if isinstance(value, Tensor) else np.asarray(value)
    kind = "f4" if array.dtype == np.float32 else "f8"
    return {kind: base64.b64encode(array.astype(f"<{kind}").tobytes()).decode()}


def embedded_model(network: Network, wanted: Sequence[int], room: int) -> dict[str, Any]:
    """With as many of the `wanted` targets, and then of their bands, as fit into `room` bytes."""
    means = _Packing()
    for branch in network.branches:
        one = [part.weighted(torch.tensor([0]), torch.ones(1)) for part in branch.parts]
        each = sum(_bytes(own) for part in one for own in _by_target(part).values()) + 8
        whole = len(to_json([_inputs(branch.scaling, branch.warp), *map(_part, one)]))
        means.offer(branch.targets, whole, each)
    terms, bands = network.error_terms, _Packing()
    for term in terms:
        size = 0 if term.posterior is None else term.posterior.numel() * 8 // 3
        bands.offer(term.targets, len(to_json(_term(term))) + size, 0)
    first = next((target for target in wanted if means.take(target, room)), None)
    most = max(_SHARE_OF_MEANS * room, room - bands.unpaid)
    targets = [own for own in wanted if own == first or means.take(own, most)]
    banded = [target for target in targets if bands.take(target, room - means.used)]

    branches = (branch.weighted(network.flags(targets)) for branch in network.branches)
    kept = (term.weighted(network.flags(banded)) for term in terms)
    return {
        "targets": targets,
        "banded": banded,
        "transform": {name: getattr(network.transform, name) for name in ("shift", "scale", "power")},
        "noise": network.noise,
        "zScore": NormalDist().inv_cdf(0.975),
        "branches": [
            _inputs(own.scaling, own.warp)
            | {"targets": own.targets.tolist(), "parts": [*map(_part, own.parts)]}
            for own in branches
            if own
        ],
        "terms": [_term(own) | {"posterior": _columns(own.posterior)} for own in kept if own],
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


def _kernel(kernel: Kernel) -> dict[str, Any]:
    return asdict(kernel) | {"polynomial": kernel.polynomial, "exponent": kernel.exponent}


def _by_target(part: Part) -> dict[str, Tensor | None]:
    if isinstance(part, Trend):
        return {"intercepts": part.intercepts, "slopes": part.slopes.T}
    tilts = None if part.tilts is None else part.tilts.permute(2, 0, 1)
    return {"coefficients": part.coefficients.T, "tilts": tilts}


def _part(part: Part) -> dict[str, Any]:
    if isinstance(part, Trend):
        return _by_target(part)
    shape = {"projection": part.projection.T, "centers": part.centers, "widths": part.widths}
    return {"kernel": _kernel(part.kernel), **shape, **_by_target(part)}


def _term(term: ErrorTerm) -> dict[str, Any]:
    """The page factorizes the centers' kernel matrix itself, which saves most of the bytes."""
    kernel = as_sum(term.kernel, term.centers.shape[1])
    return _inputs(term.scaling, term.embedding.warp) | {
        "projection": term.embedding.projection.T,
        "centers": term.centers,
        "scales": [scale._asdict() | {"kernel": _kernel(scale.kernel)} for scale in kernel.scales],
        "constant": kernel.constant,
        "shift": term.shift,
        "targets": term.targets.tolist(),
        "signal": term.signal,
    }


def _columns(upper: Tensor | None) -> Tensor | None:
    """Each column down to the diagonal, in the precision of the model file."""
    return None if upper is None else upper.T[torch.ones_like(upper, dtype=torch.bool).tril()].float()
