"""Error bars from held-out errors: variance = signal · v(x) + noise, for each output."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

COVERAGE = 0.95
Z_SCORE = 1.96

# The model's own variance v reaches 1 far from the data. Capping noise/signal keeps the error bar
# there at least twice that of a well-covered point.
_LARGEST_RATIO = 1 / 3
# The held-out errors reject a ratio that is this many nats less likely than the best.
_REJECTION = 3.0
# The weights of the tails that are tried, and the share by which one must lower the pinball loss.
_TAILS, _TAIL_GAIN = (0.0, 0.3, 0.5, 0.7, 0.9, 1.1), 0.003
_EXACT_Z = NormalDist().inv_cdf((1 + COVERAGE) / 2)


def noise_ratios(
    errors: Tensor, variances: Tensor, fitted: float, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The noise over the signal: the ratio nearest to the `fitted` one that `errors` (rows, q) do not reject.

    `variances` are v at those rows. It returns the ratio for a row of weight one (q,), and for each row
    (rows, q). A weight may say how precise a row is, or only how much it matters, so the noise is tried both
    over the `weights` (rows,) and the same for all.
    """
    ratios = torch.logspace(-14, math.log10(_LARGEST_RATIO), 57, dtype=errors.dtype, device=errors.device)
    ratios = torch.cat([ratios, ratios.new_full((1,), max(fitted, 1e-14))])
    profiles = [torch.ones_like(variances)] + ([] if weights is None else [1 / weights])
    noises = torch.cat([ratios[:, None] * profile for profile in profiles])
    totals = variances + noises
    signals = (1 / totals) @ errors.square() / len(errors)
    losses = len(errors) / 2 * ((signals + 1e-300).log() + totals.log().mean(1, keepdim=True))
    if fitted > variances.median():
        # Noise is often larger at the edges, as v is. That is for the local scale, and no sign of less noise.
        losses[(ratios < fitted).repeat(len(profiles))] = torch.inf
    distances = (ratios / ratios[-1]).log().abs().repeat(len(profiles))[:, None]
    # Between the two profiles of one ratio, the loss decides.
    excess = losses - losses.amin(0)
    best = (distances + 1e-3 * excess).masked_fill(excess > _REJECTION, torch.inf).argmin(0)
    return ratios[best % len(ratios)], noises[best].T


def covering_scale(squared: Tensor) -> Tensor:
    """(q,): the variance with which ±1.96 std covers 95% of errors with these squares (rows, q).

    A NaN is no error, and each column needs at least one.
    """
    counts = (~squared.isnan()).sum(0, keepdim=True)
    # The conformal rank: a new error falls below it with the wanted probability.
    ranks = (COVERAGE * (counts + 1).to(squared.dtype)).ceil().long().minimum(counts)
    return squared.sort(0).values.gather(0, ranks - 1)[0] / Z_SCORE**2


def with_tails(z: Tensor, tails: Tensor | None) -> Tensor:
    """The quantiles, in deviations, that go with the normal ones z: sinh(τ z), scaled to keep the 95% one.

    This is Johnson's SU distribution. It is normal where the `tails` τ are zero.
    """
    if tails is None:
        return z
    return torch.where(
        tails > 0, (tails * z).sinh() / (tails * _EXACT_Z).sinh().clamp(min=1e-300) * _EXACT_Z, z
    )


def without_tails(deviations: Tensor, tails: Tensor | None) -> Tensor:
    """The inverse of `with_tails`."""
    if tails is None:
        return deviations
    z = (deviations * (tails * _EXACT_Z).sinh() / _EXACT_Z).asinh() / tails.clamp(min=1e-300)
    return torch.where(tails > 0, z, deviations)


def best_tails(deviations: Tensor) -> float:
    """The τ whose quantiles have the least pinball loss on the sizes of errors (rows,), in deviations."""
    levels = (torch.arange(20, dtype=deviations.dtype, device=deviations.device) + 0.5) / 20
    quantiles = with_tails(torch.special.ndtri((1 + levels) / 2), levels.new_tensor(_TAILS)[:, None])
    misses = deviations[:, None, None] - quantiles
    losses = torch.maximum(levels * misses, (levels - 1) * misses).mean((0, 2))
    losses[0] *= 1 - _TAIL_GAIN
    return _TAILS[int(losses.argmin())]
