"""A fitted network lives on the CPU; this makes a copy for another device."""

from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor

from vkoga2l.model.network import Network


def on_device(network: Network, device: torch.device) -> Network:
    return network if network.noise.device == device else _moved(network, device)


def _moved(value: Any, device: torch.device) -> Any:
    """Cached values are no fields, so they are left behind."""
    if isinstance(value, Tensor):
        return value.to(device)
    if type(value) is tuple:
        return tuple(_moved(part, device) for part in value)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{own.name: _moved(getattr(value, own.name), device) for own in fields(value)})
    return value
