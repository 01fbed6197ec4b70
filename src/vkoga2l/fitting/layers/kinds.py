"""Building the first layer that the settings name. A new built-in kind needs one more line here."""

import torch
from torch import Tensor, nn

from vkoga2l.errors import UserPartError
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.layers.deep import DeepLayer
from vkoga2l.fitting.layers.linear import LinearLayer
from vkoga2l.fitting.layers.units import UnitsLayer
from vkoga2l.settings.fit import Settings
from vkoga2l.settings.user_parts import LayerFactory


def first_layer(settings: Settings, start: Hyperparameters, u: Tensor) -> nn.Module:
    """The layer for scaled inputs like the rows u. A built-in one begins as the linear layer of `start`."""
    kind, matrix, metric = settings.layer.kind, start.embedding.matrix, settings.metric
    if kind == "user":
        return _users_layer(settings, u.shape[1])
    if kind == "deep":
        return DeepLayer(matrix, settings.deep, settings.seed)
    if kind == "units":
        return UnitsLayer(matrix, u, settings.nonlinear.units, settings.seed)
    # Adam moves every entry alike, so the noise it adds to A grows with the number of inputs.
    rate_factor = min(1.0, 8 / matrix.shape[1]) * metric.epsilon / float(matrix.norm(dim=1).max() or 1)
    return LinearLayer(start.embedding, start.structure, metric.learn_scales, rate_factor)


def _users_layer(settings: Settings, inputs: int) -> nn.Module:
    layer = settings.parts.layer
    if isinstance(layer, LayerFactory):
        with torch.random.fork_rng([]):
            torch.manual_seed(settings.seed)
            layer = layer.build(inputs)
    if not isinstance(layer, nn.Module):
        raise UserPartError(f"the layer must be an nn.Module, not a {type(layer).__name__}")
    return layer
