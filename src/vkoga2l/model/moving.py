"""A fitted predictor lives on the CPU; this makes a copy for another device."""

from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from vkoga2l.model.predictor import Predictor


def on_device(predictor: Predictor, device: torch.device) -> Predictor:
    """`predictor` itself if it is on `device`, or else a copy there."""
    return predictor if predictor.noise.device == device else _moved(predictor, device)


def _moved(value: Any, device: torch.device) -> Any:
    """Cached values are no fields, so they are left behind."""
    if isinstance(value, Tensor):
        return value.to(device)
    if type(value) is tuple:
        return tuple(_moved(part, device) for part in value)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(
            value, **{field.name: _moved(getattr(value, field.name), device) for field in fields(value)}
        )
    return value
