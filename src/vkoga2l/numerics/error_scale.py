"""How the size of held-out errors depends on some features: log scale = Σ_f curve_f(feature f).

The errors follow Student's t with four degrees of freedom, so that a few large ones do not decide.
Each curve is piecewise linear, with a random walk as its prior. Curves are added while the evidence grows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.numerics.linalg import eigh

KNOTS = 6
_MOST_CURVES, _STEPS = 5, 10
# Of one error about its log scale: 2ν / (ν + 3).
_INFORMATION = 8 / 7
# The prior deviations of a curve's steps that are tried.
_STEP_SIZES = (0.1, 0.2, 0.4, 0.8)
_LARGEST_STEP_SIZE = 1.0


class Curves(NamedTuple):
    features: list[int]
    knots: Tensor  # (curves, KNOTS), ascending.
    values: Tensor  # (curves, KNOTS)
    left_out: Tensor  # (rows,): the sum of the curves at each row, had that row not been seen.

    def at(self, columns: Sequence[Tensor]) -> Tensor:
        """The sum of the curves, given a tensor for each of the F features. They broadcast together."""
        chosen = torch.broadcast_tensors(columns[0], *(columns[feature] for feature in self.features))[1:]
        return curves_at(torch.stack(chosen, -1), self.knots, self.values)


def ramps(values: Tensor, knots: Tensor) -> Tensor:
    """(…, curves, KNOTS − 1): how far `values` (…, curves) are between each two `knots`, from 0 to 1."""
    return ((values[..., None] - knots[:, :-1]) / knots.diff().clamp(min=1e-300)).clamp(0, 1)


def curves_at(features: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """(…,): the sum of the curves at `features` (…, curves). Each is constant beyond its knots."""
    return (ramps(features, knots) * values.diff()).sum((-2, -1)) + values[:, 0].sum()


def fit_curves(features: Tensor, errors: Tensor, is_censored: Tensor, costs: Tensor, share: float) -> Curves:
    """The curves for `errors` (rows,) with these `features` (rows, F).

    Where an error `is_censored`, the true one is that or larger. A curve must gain its `costs` (F,) in nats.
    Each row counts as this `share` of an independent one.
    """
    levels = torch.linspace(0.02, 0.98, KNOTS, dtype=errors.dtype, device=errors.device)
    knots = features.quantile(levels, 0).T
    rising = ramps(features, knots)
    bases, weight = rising - rising.mean(0), share * _INFORMATION
    strengths, vectors = eigh(weight * torch.einsum("rfj,rfk->fjk", bases, bases))
    variances = errors.new_tensor(_STEP_SIZES).square()[:, None, None]

    level = errors[~is_censored].abs().median().clamp(min=1e-6 * float(errors.abs().mean()) + 1e-300).log()
    chosen: list[int] = []
    sizes, steps = errors.new_zeros(0), level[None]
    while True:
        design = torch.cat([torch.ones_like(errors)[:, None], bases[:, chosen].flatten(1)], 1)
        steps, sizes, leverage = _fisher_scoring(design, steps, sizes, errors, is_censored, share)
        scores = _scores(errors / (design @ steps).exp(), is_censored)
        pulls = torch.einsum("r,rfj,fjk->fk", share * scores, bases, vectors)
        shrunk = 1 + variances * strengths.clamp(min=0)
        gains, best_sizes = ((variances * pulls.square() / shrunk - shrunk.log()).sum(2) / 2).max(0)
        gains[chosen] = -torch.inf
        gain, feature = (gains - costs).max(0)
        if not gain > 0 or len(chosen) == _MOST_CURVES:
            break
        chosen.append(int(feature))
        sizes = torch.cat([sizes, sizes.new_full((1,), _STEP_SIZES[int(best_sizes[feature])])])
        steps = torch.cat([steps, steps.new_zeros(KNOTS - 1)])

    rises = steps[1:].view(-1, KNOTS - 1)
    values = torch.nn.functional.pad(rises.cumsum(1), (1, 0)) - (rising.mean(0)[chosen] * rises).sum(1, True)
    left_out = design[:, 1:] @ steps[1:] - scores / _INFORMATION * leverage / (1 - leverage).clamp(min=0.5)
    return Curves(chosen, knots[chosen], values, left_out * bool(chosen))


def _fisher_scoring(
    design: Tensor, steps: Tensor, sizes: Tensor, errors: Tensor, is_censored: Tensor, share: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The likeliest coefficients, each curve's step size by MacKay's update, and each row's leverage."""
    gram = share * _INFORMATION * design.T @ design
    for _ in range(_STEPS):
        precision = torch.cat([steps.new_zeros(1), sizes.repeat_interleave(KNOTS - 1) ** -2])
        covariance = torch.linalg.inv(gram + precision.diag())
        scores = _scores(errors / (design @ steps).exp(), is_censored)
        steps = steps + covariance @ (share * design.T @ scores - precision * steps)
        determined = (1 - covariance.diagonal() * precision)[1:].view(-1, KNOTS - 1).sum(1)
        sizes = (steps[1:].view(-1, KNOTS - 1).square().sum(1) / determined.clamp(min=1e-9)).sqrt()
        sizes = sizes.clamp(_STEP_SIZES[0], _LARGEST_STEP_SIZE)
    return steps, sizes, share * _INFORMATION * ((design @ covariance) * design).sum(1)


def _scores(t: Tensor, is_censored: Tensor) -> Tensor:
    """The derivatives of the log likelihoods by the log scale, at errors of `t` scales."""
    t = t.clamp(-1e3, 1e3)
    sine = t / (t.square() + 4).sqrt()
    # t · density / (1 − distribution function), in a form that does not cancel.
    hazard = 3 * sine * (1 + sine) ** 2 / (2 + sine)
    return torch.where(is_censored, hazard, 5 * sine.square() - 1)
