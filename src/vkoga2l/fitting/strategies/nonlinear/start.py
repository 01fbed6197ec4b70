"""Where the nonlinear layers begin: with a unit across each of the places that a smooth model misses most."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from vkoga2l.fitting.candidate import Candidate
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.fit import Settings

_MIXED_COORDINATES = 2
# The deviation over the rows of what enters a unit.
_STEEPNESS = 2.0
# Matérn 5/2 falls as fast as the Gaussian with length scales that are this many times shorter.
_FROM_GAUSSIAN = 2.5
# The units take over what made the smooth model's length scales short.
_RELAXED = 0.7


class LayerStart(NamedTuple):
    """For k members with m units each. The names are those of NonlinearLayers."""

    relevance: Tensor  # (d,), with a norm near one: how much each input matters to the smooth model.
    scales: Tensor  # The diagonal of D.
    weights: Tensor  # W, (k, d, m)
    biases: Tensor  # (k, m)
    from_inputs: Tensor  # U, (k, d, 2)
    from_units: Tensor  # V, (k, m, 2)
    noise: float


def start_from(
    smooth: Candidate, columns: Tensor, rows: Rows, errors: Tensor, is_seen: Tensor, settings: Settings
) -> LayerStart:
    """A start from some `columns` of a smooth candidate, which has these `errors` at the `rows`.

    A member's units pass only through rows that it may see, which `is_seen` (k, rows) marks.
    """
    submodel, u, units = smooth.submodel(), rows.x.cpu(), settings.nonlinear.units
    (members, _), inputs, generator = is_seen.shape, u.shape[1], np.random.default_rng([settings.seed, 4])

    def normal(*shape: int) -> Tensor:
        return torch.from_numpy(generator.normal(size=shape))

    worst = (errors := errors.cpu()).abs().argmax(1)
    gradients = submodel.scaled_gradients(u)[torch.arange(len(u), device="cpu"), columns[worst]]
    scales = submodel.leading.projection.norm(dim=1)
    scales = scales * (_FROM_GAUSSIAN if submodel.leading.kernel.family == "gaussian" else 1)
    scales = scales.clamp(1e-3 / inputs**0.5, 4)
    relevance = ((_shares(gradients.square().mean(0)) + _shares(scales.square())) / 2 + 0.02 / inputs).sqrt()

    chances = (errors.square().sum(1) + NEGLIGIBLE) * is_seen.cpu()
    anchors = np.array([generator.choice(len(u), units, p=_shares(row).numpy()) for row in chances])
    across = torch.nn.functional.normalize(gradients[anchors], dim=2)
    across = across + 0.3 * relevance * normal(members, units, inputs)
    across *= _STEEPNESS / (across @ u.T).std(2, keepdim=True).clamp(min=1e-6)

    directions = u.new_zeros(_MIXED_COORDINATES, inputs)
    directions[:inputs] = torch.linalg.svd(gradients - gradients.mean(0), full_matrices=False).Vh[
        :_MIXED_COORDINATES
    ]
    tensors = (
        relevance,
        _RELAXED * scales,
        across.mT.contiguous(),
        -(across * u[anchors]).sum(2),
        0.15 * directions.T + 0.05 * relevance[:, None] * normal(members, inputs, _MIXED_COORDINATES),
        0.3 * normal(members, units, _MIXED_COORDINATES),
    )
    noise = max(0.1 * float(errors.square().mean()), 1e-5)
    return LayerStart(*(tensor.to(rows.x.device) for tensor in tensors), noise)  # type: ignore[call-arg, arg-type]


def _shares(sizes: Tensor) -> Tensor:
    return sizes / sizes.sum().clamp(min=1e-300)
