"""Checkpoints of format 1 and pickles of a RippaModule, in which A was a start plus a change."""

from typing import Any

from vkoga2l.settings.fit import Settings


def upgraded_checkpoint(state: dict[str, Any], settings: Settings) -> tuple[dict[str, Any], Settings]:
    """Convert the `state` in place. Returns the entry that format 2 has, and the settings that it implies."""
    start, change = state["layer.start"], state.get("layer.change")
    learns_scales, structure = "layer.gain" in state, "full"
    if change is None:
        structure = "diagonal" if "layer.scales" in state else "scalar" if learns_scales else "fixed"
    elif change.ndim == 1:
        structure = "diagonal" if len(change) == len(start) else "scalar"
    elif settings.metric.structure == "symmetric" or (learns_scales and "layer.scales" not in state):
        structure = "symmetric"
    if structure == "full" and not learns_scales:
        for values in (state, state["_extra_state"]["best"]):
            if "layer.change" in values:
                values["layer.matrix"] = start + values.pop("layer.change")
        del state["layer.start"], state["layer.step"]
    knots = state.get("layer.knots")
    changes = {
        "metric": {"structure": structure, "learn_scales": learns_scales},
        "warp": {"enabled": False} if knots is None else {"enabled": True, "knots": knots.shape[1]},
        "rippa": {"learn_regularization": "log_ratio" in state},
    }
    sections = {name: getattr(settings, name).model_copy(update=update) for name, update in changes.items()}
    return {"shape": tuple(start.shape), "transforms": [], "user_parts": []}, settings.model_copy(
        update=sections
    )


def from_earlier_pickle(module: Any, pickled: dict[str, Any]) -> None:
    """Make `module`, which is still empty, the RippaModule that an earlier release pickled."""
    # Through its classes, since this file is imported by them. A subclass may take other arguments.
    base: Any = next(kind for kind in type(module).__mro__ if kind.__name__ == "RippaModule")
    base.__init__(module, pickled["fit_settings"])
    if layer := pickled["_modules"].get("layer"):
        state = {f"layer.{name}": value for name, value in (layer._parameters | layer._buffers).items()}
        state |= pickled["_parameters"] | pickled["_buffers"]
        state = {name: value.detach() for name, value in state.items() if value is not None}
        checkpoint = {"state_dict": state | {"_extra_state": pickled["reviewed"]}}
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"])
