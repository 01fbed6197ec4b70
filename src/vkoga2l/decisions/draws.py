"""Draws from a model's predictive distribution: what the solver might return, as far as the model knows."""

import torch
from torch import Tensor

from vkoga2l.data.input_limits import spread_places
from vkoga2l.model.predictor import Predictor
from vkoga2l.numerics.calibration import with_tails


def draws_at(predictor: Predictor, x: Tensor, count: int) -> Tensor:
    """(draws, rows, q): standardized targets at each encoded row on its own, from quasi-random numbers.

    The errors of different targets are taken to be independent.
    """
    places = torch.from_numpy(spread_places(len(predictor.noise), count, 0))
    normal = torch.special.ndtri(places.clamp(1e-12, 1 - 1e-12))[:, None]
    return (
        predictor.standardized(x)
        + with_tails(normal, predictor.tails) * predictor.standardized_variance(x).sqrt()
    )
