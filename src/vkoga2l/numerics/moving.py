"""Copying the pieces of a model between devices."""

import copy
from dataclasses import fields, is_dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn


def on_device(value: Any, device: torch.device | str) -> Any:
    """A tensor or a module, or a tuple or dataclass of them, on `device`. Cached values are left behind."""
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, nn.Module):
        return copy.deepcopy(value).to(device)
    if type(value) is tuple:
        return tuple(on_device(part, device) for part in value)
    if is_dataclass(value) and not isinstance(value, type):
        moved = {field.name: on_device(getattr(value, field.name), device) for field in fields(value)}
        return replace(value, **moved)
    return value
