"""From what earlier releases stored to the present format."""

from typing import Any

import torch
from torch import Tensor

from vkoga2l.model.storage.layout import Flat, upper

_INPUTS = ("input_shift", "input_factor", "warp_knots", "warp_slopes")
# Where each tensor of format 1 goes. The others keep their names.
_HOMES = {
    **dict.fromkeys(_INPUTS, ("branch0.", "error0.")),
    **dict.fromkeys(("A", "centers"), ("branch0.part0.", "error0.")),
    "coefficients": ("branch0.part0.",),
    **dict.fromkeys(("signal", "posterior"), ("error0.",)),
}


def upgraded(description: dict[str, Any], tensors: dict[str, Tensor]) -> Flat:
    return (
        _from_format_1(description, tensors) if description["format_version"] == 1 else (description, tensors)
    )


def _from_format_1(old: dict[str, Any], tensors: dict[str, Tensor]) -> Flat:
    """Its model is one branch of one part, whose centers also give the one error term."""
    if not {"centers", "noise", "importance"} <= tensors.keys():
        raise ValueError("a tensor is missing")
    moved = {home + name: tensor for name, tensor in tensors.items() for home in _HOMES.get(name, ("",))}
    targets = torch.arange(tensors["noise"].numel(), device="cpu")
    moved |= {"branch0.targets": targets, "error0.targets": targets}
    moved |= {"target_power": torch.ones_like(tensors["noise"]), "importance": tensors["importance"][None]}
    kernel = {name: old.get(f"kernel_{name}") for name in ("family", "order", "dimension")}
    description = {
        "format_version": 2,
        **{name: old.get(name) for name in ("columns", "method", "rows")},
        "centers": len(torch.atleast_1d(tensors["centers"])),
        "branches": [
            {name: old.get(name) for name in ("scaling", "structure", "regularization")} | {"parts": [kernel]}
        ],
        "errors": [
            {"role": "fit", "scaling": old.get("scaling"), "kernel": kernel, "shift": old.get("basis_shift")}
        ],
    }
    return description, moved


def from_pickle(state: dict[str, Any]) -> Flat:
    """The state of a pickled Record. The first release pickled its objects as they were."""
    if "description" in state:
        tensors = {name: torch.from_numpy(array.copy()) for name, array in state["tensors"].items()}
        return upgraded(state["description"], tensors)
    network = state["network"]
    scaling, warp, errors = network.scaling, network.embedding.warp, network.errors
    description = {
        "columns": state["schema"].to_dict(),
        **{name: state[name] for name in ("method", "structure", "regularization", "rows")},
        **{f"kernel_{name}": getattr(network.kernel, name) for name in ("family", "order", "dimension")},
        "scaling": scaling.kind,
        "basis_shift": errors.shift,
    }
    tensors = {
        **{
            name: getattr(network, name)
            for name in ("centers", "coefficients", "target_shift", "target_scale")
        },
        **{"input_shift": scaling.shift, "input_factor": scaling.factor, "A": network.embedding.matrix},
        **{"input_low": state["low"], "input_high": state["high"], "importance": state["importance"]},
        **{"signal": errors.signal, "noise": errors.noise},
    }
    if warp:
        tensors |= {"warp_knots": warp.knots, "warp_slopes": warp.slopes}
    if errors.posterior is not None:
        tensors["posterior"] = errors.posterior[upper(len(errors.posterior))].float()
    return _from_format_1(description, tensors)
