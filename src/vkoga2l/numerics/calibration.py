"""Error bars from held-out errors: variance = signal · v(x) + noise, for each output."""

import math

import torch
from torch import Tensor

COVERAGE = 0.95
Z_SCORE = 1.96

# The model's own variance v reaches 1 far from the data. Capping noise/signal keeps the error bar
# there at least twice that of a well-covered point.
_LARGEST_RATIO = 1 / 3


def likeliest_noise(errors: Tensor, variances: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """The noise over the signal that makes `errors` (rows, q) likeliest, given v and the weights (rows,).

    Returns it for a row of weight one (q,), and for each row (rows, q). A weight may say how precise a row
    is, or only how much it matters, so the noise is tried both over the weights and the same for all.
    """
    ratios = torch.logspace(-14, math.log10(_LARGEST_RATIO), 57, dtype=errors.dtype, device=errors.device)
    profiles = [torch.ones_like(variances)] + ([] if weights is None else [1 / weights])
    noises = torch.cat([ratios[:, None] * profile for profile in profiles])
    totals = variances + noises
    signals = (1 / totals) @ errors.square() / len(errors)
    best = ((signals + 1e-300).log() + totals.log().mean(1, keepdim=True)).argmin(0)
    return ratios[best % len(ratios)], noises[best].T


def covering_scale(squared: Tensor) -> Tensor:
    """(q,): the variance with which ±1.96 std covers 95% of errors with these squares (rows, q)."""
    # The conformal rank: a new error falls below it with the wanted probability.
    rank = min(len(squared), math.ceil(COVERAGE * (len(squared) + 1)))
    return squared.kthvalue(rank, 0).values / Z_SCORE**2
