"""Sobol's indices of a model, for independent inputs that are uniform within their bounds."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from vkoga2l.data.designs import check_whole
from vkoga2l.data.input_limits import spread_places
from vkoga2l.data.ranges import Bounds
from vkoga2l.decisions.space import Space
from vkoga2l.model.saved_model import SavedModel

# Independent scrambles give the sampling error, which the formula for random points would overstate.
_REPEATS, _POINTS = 8, 2048


@dataclass(frozen=True)
class SobolIndices:
    """Each is (targets, inputs). The errors are standard errors of sampling, and leave out the model's."""

    first: np.ndarray
    total: np.ndarray
    first_error: np.ndarray
    total_error: np.ndarray


def sobol(saved: SavedModel, bounds: Bounds, seed: int, target: int | None = None) -> SobolIndices:
    """The indices of every target, or of `target` alone."""
    check_whole("the seed", seed, 0)
    space = Space.of(saved, bounds)
    if target is not None:
        saved = replace(saved, predictor=saved.predictor.only(torch.tensor([target], device="cpu")))
    estimates = torch.stack([_estimate(saved, space, [seed, number]) for number in range(_REPEATS)])
    spread, mean = torch.std_mean(estimates, 0)
    return SobolIndices(*mean.clamp(0, 1).numpy(), *(spread / _REPEATS**0.5).numpy())


def _estimate(saved: SavedModel, space: Space, seed: list[int]) -> Tensor:
    """(2, targets, inputs), by Saltelli's and Jansen's formulas. One input at a time goes from b into a."""
    predict, inputs = saved.predictor.mean, len(space.ranges)
    a, b = np.hsplit(spread_places(2 * inputs, _POINTS, seed), 2)
    at_a, at_b = predict(space.at(a)), predict(space.at(b))
    variance, mean = torch.var_mean(torch.cat([at_a, at_b]), 0, correction=0)
    parts = at_a.new_zeros(2, len(mean), inputs)
    for number in range(inputs):
        change = predict(space.at(np.where(np.arange(inputs) == number, b, a))) - at_a
        parts[0, :, number], parts[1, :, number] = (
            ((at_b - mean) * change).mean(0),
            change.square().mean(0) / 2,
        )
    # A target that varies only by rounding has no shares.
    return torch.where((variance > (1e-14 * mean).square())[:, None], parts / variance[:, None], 0)
