"""Small, fast, differentiable kernel surrogates. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vkoga2l.errors import InputError

if TYPE_CHECKING:
    from vkoga2l.estimator import TwoLayerRegressor
    from vkoga2l.model.surrogate import load

__all__ = ["InputError", "TwoLayerRegressor", "load"]

# Imported on first use: loading a model should not wait for Lightning, nor --help for torch.
_HOMES = {"TwoLayerRegressor": "vkoga2l.estimator", "load": "vkoga2l.model.surrogate"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'vkoga2l' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
