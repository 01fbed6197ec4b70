"""Small, fast, differentiable kernel surrogates. Only the names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from vkoga2l.compat import moved_classes
from vkoga2l.errors import InputError

if TYPE_CHECKING:
    from vkoga2l.estimator import TwoLayerRegressor
    from vkoga2l.fitting.paper.callback import GreedyCallback
    from vkoga2l.fitting.paper.data_module import TensorDataModule
    from vkoga2l.fitting.paper.module import RippaModule
    from vkoga2l.study.study import Study
    from vkoga2l.surrogate import load

__version__ = "0.4.0"
__all__ = [
    "GreedyCallback",
    "InputError",
    "RippaModule",
    "Study",
    "TensorDataModule",
    "TwoLayerRegressor",
    "load",
]

# Imported on first use: loading a model should not wait for Lightning, nor --help for torch.
_HOMES = {
    "GreedyCallback": "vkoga2l.fitting.paper.callback",
    "RippaModule": "vkoga2l.fitting.paper.module",
    "Study": "vkoga2l.study.study",
    "TensorDataModule": "vkoga2l.fitting.paper.data_module",
    "TwoLayerRegressor": "vkoga2l.estimator",
    "load": "vkoga2l.surrogate",
}

moved_classes.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'vkoga2l' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
