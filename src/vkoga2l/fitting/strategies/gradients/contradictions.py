"""Finding gradient columns that the values contradict: a wrong sign, wrong units, or another input's."""

import torch
from torch import Tensor

from vkoga2l.fitting.posteriors.gradient_enhanced import Observations
from vkoga2l.numerics.losses import NEGLIGIBLE

_LEAST_ROWS = 10
_NEIGHBOURS = 3
# A column is wrong if a factor this far from one takes away this share of the mismatch.
_FAR_FROM_ONE, _EXPLAINED = 0.6, 0.7


def contradicted(observed: Observations, modelled: Tensor, nmse: float) -> Tensor:
    """(d,): which columns are wrong. `modelled` are the gradients of a model of the values with `nmse`."""
    if observed.rows.total < _LEAST_ROWS:
        return torch.zeros_like(modelled[0], dtype=torch.bool)
    return _against_model(observed.gradients, modelled, nmse) | _against_differences(observed)


def _against_model(given: Tensor, modelled: Tensor, nmse: float) -> Tensor:
    """Only by a mismatch far beyond what that model's own error allows. Medians ignore a few odd rows."""
    mismatch = (given - modelled).abs().nanmedian(0).values
    sizes = torch.minimum(given.abs().nanmedian(0).values, modelled.abs().nanmedian(0).values)
    return (
        mismatch > 0.5 * sizes + 4 * nmse**0.5 + 0.01
        if nmse < 0.1
        else torch.zeros_like(sizes, dtype=torch.bool)
    )


def _against_differences(observed: Observations) -> Tensor:
    """Between neighbours, y changes by the mean gradient times the step. This needs no model."""
    complete = ~observed.gradients.isnan().any(1)
    x, y, gradients = observed.rows.x[complete], observed.rows.y[complete, 0], observed.gradients[complete]
    wrong = torch.zeros(x.shape[1], dtype=torch.bool, device=x.device)
    if len(x) < _LEAST_ROWS:
        return wrong
    near = torch.cdist(x, x).fill_diagonal_(torch.inf).topk(_NEIGHBOURS, largest=False).indices
    terms = ((gradients[:, None] + gradients[near]) / 2 * (x[near] - x[:, None])).flatten(0, 1)
    changes = (y[near] - y[:, None]).flatten()
    for _ in range(x.shape[1]):
        mismatch = changes - terms.sum(1)
        # The last choice is all columns at once.
        choices = torch.cat([terms, terms.sum(1, keepdim=True)], 1)
        factors = mismatch @ choices / (choices.square().sum(0) + NEGLIGIBLE)
        left = (mismatch[:, None] - factors * choices).abs().median(0).values
        left = left.masked_fill(factors.abs() < _FAR_FROM_ONE, torch.inf)
        best = int(left.argmin())
        if not left[best] < (1 - _EXPLAINED) * mismatch.abs().median():
            break
        if best == x.shape[1]:
            return torch.ones_like(wrong)
        wrong[best] = True
        terms[:, best] *= 1 + factors[best]
    return wrong
