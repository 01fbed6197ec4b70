"""How far a curve may be off between the few levels at which it is known.

Several one-dimensional Gaussian processes interpolate it. Each counts by how well it predicts levels
that are left out, and claims its own variance plus its distance from the model's curve.
"""

import torch
from torch import Tensor

from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.linalg import cholesky, inverse_from
from vkoga2l.numerics.losses import NEGLIGIBLE

# Each with the inverse length scales to try, for levels that span a unit range.
_REFERENCES = {
    Kernel("gaussian"): (0.5, 0.8, 1.2, 1.8, 2.7, 4.0, 6.0, 10.0),
    Kernel("matern", 2): (1.0, 3.0, 8.0, 20.0),
    Kernel("matern", 1): (1.0, 4.0),
}
_JITTER = 1e-13
# Measured on smooth test functions: the references expect about twice the error that they make.
_SHARE = 0.5


def error_between(levels: Tensor, places: Tensor, known: Tensor, claimed: Tensor) -> Tensor:
    """The expected MSE of each target at `places`. Both they and the `levels` lie in [0, 1].

    `known` (levels, curves, q) are the model's values at the levels, and `claimed` those at the places.
    """
    shift = known.mean(0)
    known, claimed, count = known - shift, claimed - shift, len(levels)
    misfits, errors = [], []
    for kernel, rates in _REFERENCES.items():
        for rate in rates:
            matrix, cross = (kernel((rate * (t[:, None] - levels)).square()) for t in (levels, places))
            lower = cholesky(matrix, _JITTER * count).lower
            inverse = inverse_from(lower)
            # The curve's mean is unknown, as in ordinary kriging.
            sums = inverse.sum(1)
            precision = inverse - sums[:, None] * sums / sums.sum()
            solved = torch.cholesky_solve(cross.T, lower).T
            left = 1 - solved.sum(1)
            shares = solved + left[:, None] * sums / sums.sum()
            variance = (1 - (solved * cross).sum(1) + left.square() / sums.sum()).clamp(min=0).mean()

            c = torch.tensordot(precision, known, 1)
            signal = ((c * known).sum(0).mean(0) / (count - 1)).clamp(min=NEGLIGIBLE)
            misfits.append(
                (count - 1) / 2 * signal.log() + lower.diagonal().log().sum() + sums.sum().log() / 2
            )
            held_out = (c.square().mean(1) / precision.diagonal()[:, None])[1:-1]
            calibrated = held_out.mean(0) if len(held_out) else signal
            distance = (torch.tensordot(shares, known, 1) - claimed).square().mean((0, 1))
            errors.append(_SHARE * (calibrated * signal).sqrt() * variance + distance)
    weights = torch.softmax(-torch.stack(misfits), 0)
    return (weights * (torch.stack(errors) + NEGLIGIBLE).log()).sum(0).exp()
