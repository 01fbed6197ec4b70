"""Error bars from held-out errors: variance = signal · v(x) + noise, for each output."""

import math

import torch
from torch import Tensor

COVERAGE = 0.95
Z_SCORE = 1.96

# The model's own variance v reaches 1 far from the data. Capping noise/signal keeps the error bar
# there at least twice that of a well-covered point.
_LARGEST_RATIO = 1 / 3
# A quantile of a few dozen errors is often far off, and bars that are too narrow do the more harm.
_CAUTION = 15


def calibrate(errors: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Signal and noise, each (q,), from errors (rows, q) and the model's variances (rows,).

    Their ratio maximizes the likelihood. Their scale makes ±1.96 std cover 95% of the errors.
    """
    ratios = torch.logspace(-14, math.log10(_LARGEST_RATIO), 57, dtype=errors.dtype, device=errors.device)
    shapes = variances + ratios[:, None]
    squared = errors.square()
    misfit = ((1 / shapes) @ squared / len(errors) + 1e-300).log() + shapes.log().mean(1, keepdim=True)
    best = misfit.argmin(0)
    signal = covering_scale(squared / shapes[best].T, len(errors))
    return signal, signal * ratios[best]


def covering_scale(squared: Tensor, independent: int) -> Tensor:
    """The variance with which ±1.96 std covers 95% of errors like these, of which some may be alike."""
    # The conformal rank: a new error falls below it with the wanted probability.
    rank = min(len(squared), math.ceil(COVERAGE * (len(squared) + 1)))
    return squared.kthvalue(rank, 0).values * ((1 + _CAUTION / independent) / Z_SCORE) ** 2
