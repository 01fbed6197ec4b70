"""Whether a logarithm or a root suits a target, and a logarithm the inputs that span decades.

Quick fits on a sample decide, by their evidence in the user's units.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from vkoga2l.fitting.few_rows.likelihood import Likelihood, spaced_targets
from vkoga2l.fitting.few_rows.stage import search_for
from vkoga2l.fitting.target_groups import MOST_ALONE
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.scaling import Scaling, mean_and_std
from vkoga2l.numerics.target_transform import TargetTransform, power_transform
from vkoga2l.settings.fit import Settings

SAMPLE_ROWS = 250
LEAST_ROWS = 8
_STEPS = 10
_MOST_ASKED = 6
# The largest value over the smallest, from which a transform is tried. Many rows can learn a mild
# bend, and a sample says too little about their errors in the user's units.
_SPAN_OF_FEW, _SPAN_OF_MANY, _SPAN_OF_INPUTS = 2.0, 100.0, 30.0
# A transform must gain this many nats, and this many for each row.
_LEAST_GAIN, _LEAST_GAIN_FOR_A_ROW = 3.0, 0.05
# Nor may it raise the squared error in the user's units by more than this, unless the gain is so
# large that a few huge values must be deciding that error.
_MOST_LOSS, _DECISIVE_GAIN_FOR_A_ROW = 1.2, 1.0


def standardizing(y: Tensor, power: Tensor, standardize: bool = True) -> TargetTransform:
    """Missing values do not count."""
    bent = y if (power == 1).all() else power_transform(y, power)
    shift, scale = torch.stack([mean_and_std(column[~column.isnan()]) for column in bent.T], 1)
    if not standardize:
        shift, scale = torch.zeros_like(shift), torch.ones_like(scale)
    return TargetTransform(shift, scale, power)


def _gradient_misfits(jacobian: Tensor, slopes: Tensor) -> Tensor:
    """For each target, if each scaled derivative were normal: good units make gradients alike everywhere."""
    scaled = (jacobian / slopes).where(slopes > 0, torch.nan)
    variances = (scaled - scaled.nanmean(0)).square().nanmean(0) + 1e-4
    return (variances.log() / 2 + slopes.log()).masked_fill(scaled.isnan(), 0).sum((0, 2))


@dataclass(frozen=True)
class Evidence:
    """`x` and `y` are shuffled, and in the user's units."""

    x: Tensor
    y: Tensor
    weights: Tensor | None
    jacobian: Tensor | None
    settings: Settings

    def knees(self) -> Tensor | None:
        """For inputs whose values are spread more evenly on a logarithmic axis."""
        sample = self.x[:10_000]
        low, high = sample.where(sample > 0, torch.inf).amin(0), sample.amax(0)
        middle = sample.median(0).values
        wide = (self.x.amin(0) >= 0) & (high > _SPAN_OF_INPUTS * low) & (middle > low) & (middle < high / 5)
        if len(self.x) < LEAST_ROWS or not wide.any():
            return None
        # Far below the values the bend is a plain logarithm. A zero must not land far from them.
        knees = torch.where(wide, torch.where(self.x.amin(0) > 0, low / 100, low), 0)
        # Only one target need gain: others can learn the smooth inverse far more easily than it the bend.
        gains = (self._gain_from(knees, target) for target in spaced_targets(self.y, _MOST_ASKED)[:, None])
        return knees if any(gain > _LEAST_GAIN for gain in gains) else None

    def _gain_from(self, knees: Tensor, target: Tensor) -> float:
        ones = torch.ones_like(self.y[0, target])
        powers = [ones] + [0 * ones] * self._may_bend(target)
        plain, logged = (min(float(self._judge(own, target, p)[0]) for p in powers) for own in (None, knees))
        return plain - logged

    def powers(self, knees: Tensor | None) -> Tensor:
        power = torch.ones_like(self.y[0])
        least = _SPAN_OF_FEW if self.settings.are_few(len(self.y)) else _SPAN_OF_MANY
        tried = ((self._spans() > least) & ((~self.y.isnan()).sum(0) >= LEAST_ROWS)).nonzero()[:, 0]
        if len(power) <= MOST_ALONE:
            sets = list(tried[:, None])
        else:
            # A field takes one transform or none.
            sets = [torch.arange(len(power), device="cpu")] * bool(
                (self._spans() > 0).all() and 2 * len(tried) > len(power)
            )
        for targets in sets:
            power[targets] = self._best_power(knees, targets)
        return power

    def _best_power(self, knees: Tensor | None, targets: Tensor) -> float:
        ones = torch.ones_like(self.y[0, targets])
        misfit, mse = self._judge(knees, targets, ones)
        rows = min(SAMPLE_ROWS, int((~self.y[:, targets[0]].isnan()).sum()))
        best, to_beat = 1.0, float(misfit.mean()) - max(_LEAST_GAIN, _LEAST_GAIN_FOR_A_ROW * rows)
        # A root makes the gradients of small values steep, which costs more than the values gain.
        for power in (0.0, 0.5) if self.jacobian is None else (0.0,):
            own_misfit, own_mse = self._judge(knees, targets, power * ones)
            decisive = (misfit - own_misfit).mean() > _DECISIVE_GAIN_FOR_A_ROW * rows
            # Gradients multiply what is known, so a small gain on the values alone says little about them.
            harmless = self.jacobian is None and own_mse.sum() <= _MOST_LOSS * mse.sum()
            if own_misfit.mean() < to_beat and (decisive or harmless):
                best, to_beat = power, float(own_misfit.mean()) - _LEAST_GAIN
        return best

    def _judge(self, knees: Tensor | None, targets: Tensor, power: Tensor) -> tuple[Tensor, Tensor]:
        """Each target's misfit and leave-one-out MSE, both in the user's units."""
        known = (~self.y[:, targets].isnan().any(1)).nonzero()[:SAMPLE_ROWS, 0]
        if len(known) < LEAST_ROWS:
            return torch.zeros_like(power), torch.zeros_like(power)
        x, y = self.x[known], self.y[known][:, targets]
        transform, scaling = standardizing(y, power), Scaling.fit(x, self.settings.scaling.inputs, knees)
        rows = Rows.whole(
            scaling(x), transform.to_standard(y), None if self.weights is None else self.weights[known]
        )
        search = replace(search_for(rows, self.settings), open_noise=True)
        trial = search.plain(rows, _STEPS)
        whole = trial.likelihood if len(targets) == 1 else Likelihood(trial.shape, rows)
        complexity = (trial.score - trial.likelihood.misfit) / trial.likelihood.worth
        stretch = transform.slope(rows.y).clamp(min=1e-300).log().sum(0)
        errors = y - transform.from_standard(rows.y - whole.errors)
        misfits = whole.misfits + stretch + complexity
        if self.jacobian is not None:
            slopes = scaling.derivative(x)[:, None] * transform.slope(rows.y)[:, :, None]
            misfits += _gradient_misfits(self.jacobian[known][:, targets], slopes)
        return misfits, rows.weighted(errors).square().mean(0)

    def _spans(self) -> Tensor:
        """The largest value over the smallest; zero unless all are positive."""
        low, high = self.y.nan_to_num(torch.inf).amin(0), self.y.nan_to_num(0).amax(0)
        return torch.where(low > 0, high / low, 0)

    def _may_bend(self, targets: Tensor) -> bool:
        return self.settings.transform.target != "none" and bool(
            (self._spans()[targets] > _SPAN_OF_MANY).any()
        )
