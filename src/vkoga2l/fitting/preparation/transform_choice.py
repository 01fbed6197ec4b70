"""Whether a logarithm, a root or a logistic link suits a target, and a logarithm any wide inputs.

Quick fits on a sample decide, by their evidence in the user's units.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from vkoga2l.fitting.preparation.bounds import asymptotes_to_try
from vkoga2l.fitting.strategies.exact_gp.search import estimate_with_noise
from vkoga2l.fitting.target_sets import MOST_ALONE, spaced_columns
from vkoga2l.heuristics import Heuristic
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.scaling import Scaling, mean_and_std
from vkoga2l.numerics.target_transform import TargetTransform, forward_link
from vkoga2l.settings.fit import Settings

SAMPLE_ROWS = 250
LEAST_ROWS = 8
_STEPS = 10
_MOST_ASKED = 6
# A sample of more rows than this says too little about the errors where a front lies beside an asymptote.
_MOST_ROWS_FOR_A_LOGIT = 2 * SAMPLE_ROWS
# The largest value over the smallest, from which a transform is tried. Many rows can learn a mild
# curve, and a sample says too little about their errors in the user's units.
_SPAN_OF_FEW, _SPAN_OF_MANY, _SPAN_OF_INPUTS = 2.0, 100.0, 30.0
# A transform must gain this many nats, and this many for each row.
_LEAST_GAIN, _LEAST_GAIN_FOR_A_ROW = 3.0, 0.05
# Nor may it raise the squared error in the user's units by more than this, unless the gain is so
# large that a few huge values must be deciding that error.
_MOST_LOSS, _DECISIVE_GAIN_FOR_A_ROW = 1.2, 1.0


class Link(NamedTuple):
    """A transform of a target, as TargetTransform has it."""

    power: float
    asymptotes: Tensor | None = None  # (2, 1)


def standardizing(
    y: Tensor, power: Tensor, standardize: bool = True, asymptotes: Tensor | None = None
) -> TargetTransform:
    """The transform that takes y (rows, q) to its `power` and standardizes the values that are known."""
    transformed = y if (power == 1).all() else forward_link(y, power, asymptotes)
    shift, scale = torch.stack([mean_and_std(column[~column.isnan()]) for column in transformed.T], 1)
    if not standardize:
        shift, scale = torch.zeros_like(shift), torch.ones_like(scale)
    return TargetTransform(shift, scale, power, asymptotes)


@dataclass(frozen=True)
class TransformChoice:
    """The rows are shuffled, and in the user's units."""

    x: Tensor
    y: Tensor
    weights: Tensor | None
    jacobian: Tensor | None
    is_positive: Tensor  # (q,): in every row of the table, of which y may hold only means or a sample.
    settings: Settings
    known_scales: Tensor | None = None  # The asinh scales, where a study has stated its logarithmic inputs.

    def asinh_scales(self) -> Tensor | None:
        """(d,): positive for inputs that are better taken as logarithms. None if there are none."""
        if self.known_scales is not None:
            return self.known_scales
        sample = self.x[:10_000]
        low, high = sample.where(sample > 0, torch.inf).amin(0), sample.amax(0)
        middle = sample.median(0).values
        wide = (self.x.amin(0) >= 0) & (high > _SPAN_OF_INPUTS * low) & (middle > low) & (middle < high / 5)
        if len(self.x) < LEAST_ROWS or not wide.any():
            return None
        # With a scale far below the values, asinh is a plain logarithm. A zero must not land far from them.
        scales = torch.where(wide, torch.where(self.x.amin(0) > 0, low / 100, low), 0)
        # Only one target need gain: the others can learn an exponential more easily than it a logarithm.
        gains = (self._gain_from(scales, target) for target in spaced_columns(self.y, _MOST_ASKED)[:, None])
        return scales if any(gain > _LEAST_GAIN for gain in gains) else None

    def links(self, asinh_scales: Tensor | None, bounds: Tensor | None) -> tuple[Tensor, Tensor]:
        """The power (q,) and the asymptotes (2, q) of each target's TargetTransform."""
        power, asymptotes = torch.ones_like(self.y[0]), self.y.new_zeros(2, self.y.shape[1])
        least = _SPAN_OF_FEW if self.settings.are_few(len(self.y)) else _SPAN_OF_MANY
        are_few = len(self.y) <= _MOST_ROWS_FOR_A_LOGIT or not Heuristic.SATURATION_ROWS.is_on
        has_rows = (~self.y.isnan()).sum(0) >= LEAST_ROWS
        is_wide = (self._spans() > least) & has_rows
        powers = [Link(0.0)]
        # A root makes the gradients of small values steep, which costs more than the values gain.
        if self.jacobian is None and is_wide.any() and Heuristic.SQUARE_ROOT.is_on:
            powers.append(Link(0.5))
        if len(power) > MOST_ALONE:
            # A field takes one transform or none.
            if self.is_positive.all() and 2 * is_wide.sum() > len(power):
                power *= self._best(powers, asinh_scales, torch.arange(len(power), device="cpu")).power
            return power, asymptotes
        for target in has_rows.nonzero():
            tried = list(powers) if is_wide[target] else []
            column = self.y[:, target][~self.y[:, target].isnan()]
            ends = (
                asymptotes_to_try(column, None if bounds is None else bounds[:, target]) if are_few else None
            )
            if ends is not None:
                tried.append(Link(0.0, ends))
            if tried:
                power[target], ends = self._best(tried, asinh_scales, target)
                asymptotes[:, target] = 0 if ends is None else ends
        return power, asymptotes

    def _gain_from(self, asinh_scales: Tensor, target: Tensor) -> float:
        may_transform = self.settings.transform.target != "none" and self._spans()[target] > _SPAN_OF_MANY
        plain, logarithmic = (
            min(
                self._fit(scales, target, Link(power))[0]
                for power in ((1.0, 0.0) if may_transform else (1.0,))
            )
            for scales in (None, asinh_scales)
        )
        return plain - logarithmic

    def _best(self, links: list[Link], asinh_scales: Tensor | None, targets: Tensor) -> Link:
        plain_loss, plain_mse = self._fit(asinh_scales, targets, best := Link(1.0))
        rows = min(SAMPLE_ROWS, int((~self.y[:, targets[0]].isnan()).sum()))
        to_beat = plain_loss - max(_LEAST_GAIN, _LEAST_GAIN_FOR_A_ROW * rows)
        for link in links:
            loss, mse = self._fit(asinh_scales, targets, link)
            decisive = plain_loss - loss > _DECISIVE_GAIN_FOR_A_ROW * rows
            # Gradients multiply what is known, so a small gain on the values alone says little about them.
            harmless = self.jacobian is None and mse <= _MOST_LOSS * plain_mse
            if loss < to_beat and (decisive or harmless or not Heuristic.TRANSFORM_VETO.is_on):
                best, to_beat = link, loss - _LEAST_GAIN
        return best

    def _fit(self, asinh_scales: Tensor | None, targets: Tensor, link: Link) -> tuple[float, float]:
        """The targets' mean negative log evidence and leave-one-out MSE, both in the user's units."""
        known = (~self.y[:, targets].isnan().any(1)).nonzero()[:SAMPLE_ROWS, 0]
        if len(known) < LEAST_ROWS:
            return 0.0, 0.0
        x, y = self.x[known], self.y[known][:, targets]
        transform = standardizing(y, torch.full_like(y[0], link.power), asymptotes=link.asymptotes)
        scaling = Scaling.fit(x, self.settings.scaling.inputs, asinh_scales)
        rows = Rows.whole(
            scaling(x), transform.to_standard(y), None if self.weights is None else self.weights[known]
        )
        estimate = estimate_with_noise(rows, self.settings, _STEPS)
        fitted = estimate.likelihood
        whole = fitted if len(targets) == 1 else replace(fitted, rows=rows)
        slopes = transform.slope(rows.y)
        losses = whole.losses + slopes.clamp(min=1e-300).log().sum(0)
        if self.jacobian is not None and Heuristic.TRANSFORM_BY_GRADIENTS.is_on:
            losses += _gradient_losses(
                self.jacobian[known][:, targets], scaling.derivative(x)[:, None] * slopes[:, :, None]
            )
        errors = y - transform.from_standard(rows.y - whole.posterior.errors())
        complexity = (estimate.loss - fitted.loss) / fitted.rows.y.shape[1]
        return float(losses.mean()) + complexity, float(rows.weighted(errors).square().mean())

    def _spans(self) -> Tensor:
        """The largest value over the smallest; zero unless all are positive."""
        low, high = self.y.nan_to_num(torch.inf).amin(0), self.y.nan_to_num(0).amax(0)
        return torch.where(self.is_positive, high / low, 0)


def _gradient_losses(jacobian: Tensor, slopes: Tensor) -> Tensor:
    """For each target, if each scaled derivative were normal: good units make gradients alike everywhere."""
    scaled = (jacobian / slopes).where(slopes > 0, torch.nan)
    variances = (scaled - scaled.nanmean(0)).square().nanmean(0) + 1e-4
    return (variances.log() / 2 + slopes.log()).masked_fill(scaled.isnan(), 0).sum((0, 2))
