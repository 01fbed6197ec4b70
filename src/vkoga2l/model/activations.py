"""The learned activations of a deep first layer, as curves and in words."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from vkoga2l.data.schema import Column
from vkoga2l.model.band_widths import values_at
from vkoga2l.model.inspection import ranking
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.submodel import Submodel
from vkoga2l.numerics.networks import DeepNetwork
from vkoga2l.wording import counted

_POINTS = 65
_MOST_INPUTS, _MOST_UNITS = 8, 4
# An input with a smaller share of the effect hardly trains its activation.
_LEAST_SHARE = 0.001


@dataclass(frozen=True)
class ActivationCurve:
    """One activation, at ascending arguments."""

    arguments: np.ndarray
    values: np.ndarray

    @property
    def bend(self) -> float:
        """The root mean square distance from the best straight line, as a share of the values' deviation."""
        if not self.arguments.std() or not self.values.std():
            return 0.0
        return max(1 - float(np.corrcoef(self.arguments, self.values)[0, 1]) ** 2, 0.0) ** 0.5

    @property
    def is_monotone(self) -> bool:
        """Whether it never turns around."""
        steps = np.diff(self.values)
        return bool((steps >= 0).all() or (steps <= 0).all())


@dataclass(frozen=True)
class LearnedActivations:
    """Those of one submodel of a saved model. The ranking of the inputs is that for `target`."""

    saved: SavedModel
    target: int | None
    submodel: Submodel
    network: DeepNetwork

    @classmethod
    def of(cls, saved: SavedModel, target: int | None = None) -> "LearnedActivations | None":
        """Those of the foremost submodel that serves `target` and has a deep first layer, if any does."""
        for submodel in (saved.predictor.leading(target), *saved.predictor.submodels):
            if isinstance(submodel.network, DeepNetwork) and (target is None or target in submodel.targets):
                return cls(saved, target, submodel, submodel.network)
        return None

    def size_sentence(self) -> str:
        """The widths of the network, and its number of parameters."""
        weights, activations = self.network.weights, self.network.activations
        widths = " → ".join(map(str, [*map(len, weights), self.network.width]))
        count = sum(matrix.numel() for matrix in weights) + sum(one.heights.numel() for one in activations)
        return f"The deep first layer has the widths {widths}, and {counted(count, 'parameter')}."

    def of_inputs(self) -> list[tuple[Column, np.ndarray, ActivationCurve]]:
        """The inputs that matter most, each with values across its training range and its curve at those.

        A category has no curve, since each of its encoded inputs is only ever 0 or 1.
        """
        schema = self.saved.schema
        x = values_at(self.saved, _places(self.saved.low))
        u = self.submodel.scaling(x)
        activated, found = self.network.activations[0](u), []
        placed = {one.name: (one, span.start) for one, span in zip(schema.inputs, schema.spans, strict=True)}
        for name, share in ranking(self.saved, self.target).items():
            column, place = placed[name]
            if share >= _LEAST_SHARE and not column.levels:
                curve = ActivationCurve(u[:, place].numpy(), activated[:, place].numpy())
                found.append((column, x[:, place].numpy(), curve))
        return found[:_MOST_INPUTS]

    def of_hidden_units(self, x: Tensor) -> list[tuple[str, ActivationCurve]]:
        """The names and curves of the units that bend most, over the range that encoded rows x give them."""
        _, *hidden = self.network.arguments(self.submodel.scaling(x))
        found = []
        for layer, (activation, reached) in enumerate(hidden, 1):
            t = torch.lerp(reached.amin(0), reached.amax(0), _places(reached))
            for unit, curve in enumerate(map(ActivationCurve, t.T.numpy(), activation(t).T.numpy()), 1):
                found.append((f"hidden layer {layer}, unit {unit}", curve))
        return sorted(found, key=lambda named: -named[1].bend)[:_MOST_UNITS]


def _places(like: Tensor) -> Tensor:
    return torch.linspace(0, 1, _POINTS, dtype=like.dtype, device=like.device)[:, None]
