"""From the model files of earlier releases to the present format, one version at a time."""

from typing import Any

import torch
from torch import Tensor

from vkoga2l.model.storage.stored_predictor import Flat

_INPUTS = ("input_shift", "input_factor", "warp_knots", "warp_slopes")
# Where each tensor of format 1 goes. The others keep their names.
_HOMES = {
    **dict.fromkeys(_INPUTS, ("branch0.", "error0.")),
    **dict.fromkeys(("A", "centers"), ("branch0.part0.", "error0.")),
    "coefficients": ("branch0.part0.",),
    **dict.fromkeys(("signal", "posterior"), ("error0.",)),
}


def upgraded(description: dict[str, Any], tensors: dict[str, Tensor]) -> Flat:
    """A file's content in the present format. Raises ValueError if it is too damaged to convert."""
    for version, convert in enumerate((_from_format_1, _from_format_2, _from_format_3), 1):
        if description["format_version"] == version:
            description, tensors = convert(description, tensors)
    return description, tensors


def _from_format_1(old: dict[str, Any], tensors: dict[str, Tensor]) -> Flat:
    """Its model is one submodel of one part, whose centers also give the one variance term."""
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


def _from_format_2(old: dict[str, Any], tensors: dict[str, Tensor]) -> Flat:
    """There, a part's entry is its kernel, or null for a trend."""

    def with_kinds(submodel: dict[str, Any]) -> dict[str, Any]:
        parts = [
            {"kind": "trend"} if kernel is None else {"kind": "kernel", "kernel": kernel}
            for kernel in submodel["parts"]
        ]
        return submodel | {"parts": parts}

    try:
        return old | {"format_version": 3, "branches": [*map(with_kinds, old["branches"])]}, tensors
    except (KeyError, TypeError) as error:
        raise ValueError("bad 'branches'") from error


def _from_format_3(old: dict[str, Any], tensors: dict[str, Tensor]) -> Flat:
    """It has no classifiers of targets."""
    return old | {"format_version": 4}, tensors
