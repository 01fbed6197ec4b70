"""Calibrating an ensemble's error bars on its held-out errors."""

import torch
from torch import Tensor

from vkoga2l.fitting.folds import BY_GROUP, BY_ROW
from vkoga2l.fitting.heuristics import Heuristic
from vkoga2l.fitting.selection import Ensemble
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.calibration import covering_scale, likeliest_noise
from vkoga2l.numerics.cross_validation import folds_by_size
from vkoga2l.numerics.rows import Rows

# A quantile of m errors is often far off, and narrow bars do the more harm. So they grow by 1 + this / m.
_MARGIN = 15
# The errors within one group are at least as telling as this many separate ones.
_ERRORS_OF_A_GROUP = 4


def calibrate(ensemble: Ensemble) -> tuple[list[VarianceTerm], Tensor]:
    """The variance term of each target's leading member, and the noise (targets,) of a row of average weight.

    The ratio of noise to signal maximizes the likelihood of the held-out errors. Their scale makes the 95%
    bars cover that share of them, with whole groups left out if there are any.
    """
    data, rows = ensemble.data, ensemble.data.scored
    folds = [BY_ROW] if rows.groups is None else [BY_ROW, BY_GROUP]
    errors = torch.cat([ensemble.errors(one) for one in folds])
    weights = None if rows.weights is None else rows.weights[:, 0].repeat(len(folds))

    terms, noise = [], torch.zeros_like(rows.y[0], device="cpu")
    for member, columns in ensemble.leaders():
        led = errors[:, columns.to(errors.device)]
        variances = torch.cat([member.residuals[one].variances for one in folds])
        ratio, noises = likeliest_noise(led, variances, weights)
        squared = (led.square() / (variances[:, None] + noises))[-rows.total :]
        margin = 1 + _MARGIN / _independent_errors(squared.sqrt(), rows) * Heuristic.SMALL_SAMPLE_MARGIN.is_on
        signal = margin**2 * covering_scale(squared)
        noise[columns] = (signal * ratio).cpu()
        terms.append(
            member.posterior.variance_term(data.table.transforms.inputs, data.targets[columns], signal)
        )
    if data.table.pure_error:
        # The fit saw only the means of repeated trials.
        noise = noise.maximum(data.table.pure_error.noise[data.targets])
    return terms, noise


def _independent_errors(sizes: Tensor, rows: Rows) -> Tensor | int:
    """The effective number of the errors' `sizes` (rows, q): their number over Kish's design effect."""
    if rows.groups is None:
        return rows.total
    centered = sizes - sizes.mean(0)
    sums = torch.cat([centered[fold].sum(1) for fold in folds_by_size(BY_GROUP.labels(rows))])
    count = (rows.total * centered.square().sum(0) / sums.square().sum(0)).nan_to_num(rows.total)
    return count.clamp(min=_ERRORS_OF_A_GROUP * len(sums)).clamp(max=rows.total)
