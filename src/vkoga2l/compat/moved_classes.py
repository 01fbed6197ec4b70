"""Pickles name a class by its module. This keeps the names that earlier releases wrote importable."""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any


class PickledFields:
    """Stands in for a class that is gone, and holds the attributes of its pickled object."""


# From the old (module, class) to the new, within vkoga2l. The old module may or may not still exist.
MOVED = {
    ("model.network", "Network"): ("compat.moved_classes", "PickledFields"),
    ("model.network", "ErrorModel"): ("compat.moved_classes", "PickledFields"),
    ("model.record", "Record"): ("model.saved_model", "SavedModel"),
    ("model.surrogate", "Surrogate"): ("surrogate", "Surrogate"),
    ("model.module", "_Branch"): ("model.module", "_SubmodelModule"),
    ("model.module", "_KernelPart"): ("model.module", "_KernelModule"),
    ("model.module", "_Trend"): ("model.module", "_TrendModule"),
    ("model.decisions.optimum", "Optimum"): ("decisions.optimization.optimum", "Optimum"),
    ("model.decisions.sobol", "SobolIndices"): ("decisions.propagation.sobol", "SobolIndices"),
    ("decisions.optimum", "Optimum"): ("decisions.optimization.optimum", "Optimum"),
    ("decisions.sobol", "SobolIndices"): ("decisions.propagation.sobol", "SobolIndices"),
    ("decisions.propagation", "Propagation"): ("decisions.propagation.propagation", "Propagation"),
    ("data.aims", "Aims"): ("problem.aims", "Aims"),
    ("data.aims", "Limit"): ("problem.aims", "Limit"),
    ("data.aims", "Objective"): ("problem.aims", "Objective"),
    ("data.formulas", "Formula"): ("problem.formulas", "Formula"),
    ("data.ranges", "Range"): ("problem.ranges", "Range"),
    ("study.problem", "Problem"): ("problem.problem", "Problem"),
    ("fitting.rippa.module", "RippaModule"): ("fitting.paper.module", "RippaModule"),
    ("fitting.strategies.vkoga.rippa_module", "RippaModule"): ("fitting.paper.module", "RippaModule"),
    ("fitting.rippa.end_of_training", "GreedyCallback"): ("fitting.paper.callback", "GreedyCallback"),
    ("fitting.greedy_pass", "GreedyPass"): ("compat.moved_classes", "PickledFields"),
    ("fitting.first_layer", "FirstLayer"): ("compat.moved_classes", "PickledFields"),
    ("fitting.strategies.vkoga.first_layer", "FirstLayer"): ("compat.moved_classes", "PickledFields"),
    ("fitting.geometry", "Geometry"): ("fitting.hyperparameters", "Hyperparameters"),
}
_PREFIX = "vkoga2l."


def install() -> None:
    """Make the old names in MOVED importable. Nothing is imported until a pickle asks for it."""
    if _OldModuleFinder not in sys.meta_path:
        sys.meta_path.insert(0, _OldModuleFinder)


class _OldModuleFinder:
    """Finds the old modules in MOVED, and the packages above them."""

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_PREFIX) or not any(
            f"{_PREFIX}{old}.".startswith(f"{name}.") for old, _ in MOVED
        ):
            return None
        spec = PathFinder.find_spec(name, path)
        # A folder that holds only cached bytecode gives a spec without a loader.
        if spec is None or spec.loader is None:
            spec = ModuleSpec(name, None, is_package=True)
        spec.loader = _OldNamesLoader(spec.loader)
        return spec


class _OldNamesLoader(Loader):
    """Loads a module as usual, or an empty one if it is gone, and lets it answer for its moved classes."""

    def __init__(self, usual: Loader | None) -> None:
        self._usual = usual

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_moved_class, module.__name__)
        if self._usual and module.__spec__:
            module.__loader__ = module.__spec__.loader = self._usual
            self._usual.exec_module(module)


def _moved_class(module: str, name: str) -> Any:
    if (moved := MOVED.get((module.removeprefix(_PREFIX), name))) is None:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(import_module(_PREFIX + moved[0]), moved[1])
