"""The first release pickled its objects as they were. These functions take their states apart."""

from typing import Any

import torch

from vkoga2l.model.parts import KernelPart
from vkoga2l.model.storage.stored_predictor import Flat, upper
from vkoga2l.model.submodel import Submodel
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform
from vkoga2l.numerics.warp import Warp


def as_format_1(state: dict[str, Any]) -> Flat:
    """What the model file would hold, from the state of a pickled saved model."""
    network = state["network"]
    scaling, warp, errors = network.scaling, network.embedding.warp, network.errors
    description = {
        "format_version": 1,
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
    return description, tensors


def module_arguments(state: dict[str, Any]) -> tuple[tuple[Submodel], TargetTransform]:
    """The arguments of SurrogateModule, from the state of a pickled one. A model then had one part."""
    held, shift = state["_buffers"], state["_buffers"]["target_shift"]
    submodel = Submodel(
        Scaling(state["_scaling"], held["input_shift"], held["input_factor"]),
        None if held["warp_knots"] is None else Warp(held["warp_knots"], held["warp_slopes"]),
        torch.arange(len(shift), device=shift.device),
        (KernelPart(held["matrix"], state["_kernel"], held["centers"], held["coefficients"]),),
        "full",
        0.0,
    )
    ones = torch.ones_like(shift)
    return (submodel,), TargetTransform(shift, ones, ones)
