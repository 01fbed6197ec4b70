"""What a user must know before trusting a calibration."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from scipy import stats

from vkoga2l.decisions.calibration.likelihood import Likelihood
from vkoga2l.decisions.calibration.sampling import ENOUGH_SAMPLES, Chain
from vkoga2l.errors import InputError
from vkoga2l.problem.input_limits import spread_places
from vkoga2l.wording import listed, shown

_SOME_SAMPLES = 64
# Values are in other units if all miss a range, and by more than its width or than this factor.
_OTHER_UNITS = 5.0
# A misfit is reported if luck gives one as large less often than this.
_SIGNIFICANCE = 1e-3
# An input is not determined if its interval holds this much of its prior.
_UNDETERMINED = 0.8
# It lies on a bound if this share of the samples is in that share of the prior, at one end.
_PILE, _EDGE = 0.15, 0.02
# Its samples form separate modes if a gap takes this share of their interval.
_GAP = 0.25
_CORRELATED, _NOTABLE = 0.95, 0.2


def check_units(likelihood: Likelihood) -> None:
    """Refuse measured columns that lie far from all that the model knows."""
    saved, measured = likelihood.saved, likelihood.measured
    for number, bound in enumerate(measured.space.ranges):
        if number not in measured.priors and bound.kind == "number" and bound.low < bound.high:
            _check_near(bound.name, measured.values[:, number], bound.low, bound.high, "the runs have")
    x = measured.encoded(spread_places(len(measured.priors), _SOME_SAMPLES, 0)).flatten(0, 1)
    is_inside = ~saved.beyond_range(x).any(1)
    ends = likelihood.predictive.interval(x[is_inside] if is_inside.any() else x, 0.999).numpy()
    for name, y, noise, reach in zip(
        measured.target_names, measured.y.T, measured.noise, ends.T, strict=True
    ):
        margin = 4 * np.nan_to_num(noise)
        _check_near(name, y[~np.isnan(y)], reach.min() - margin, reach.max() + margin, "the model predicts")


def _check_near(name: str, values: np.ndarray, low: float, high: float, whose: str) -> None:
    nearest = values.clip(low, high)
    sizes = np.sort(abs(np.stack([values, nearest])), 0)
    is_far = (abs(values - nearest) > high - low) | (
        (values * nearest > 0) & (sizes[1] > _OTHER_UNITS * sizes[0])
    )
    if is_far.mean() > 0.5:
        raise InputError(
            f"{shown(name)} is measured from {values.min():.4g} to {values.max():.4g}, but {whose} "
            f"{low:.4g} to {high:.4g}; check that the units are the same"
        )


def notices(likelihood: Likelihood, chain: Chain) -> list[str]:
    """Sentences on the misfit, the sampling, the runs around the answer and each unknown input."""
    found = [*_of_misfit(likelihood, chain.best)]
    if chain.effective < ENOUGH_SAMPLES:
        found.append(
            f"The sampling has not converged: the samples are worth only about {chain.effective:.0f} "
            "independent ones, so the intervals are rough. Try narrower priors or fewer unknown inputs."
        )
    return [
        *found,
        *_of_runs(likelihood, chain.places[:_SOME_SAMPLES]),
        *_of_inputs(likelihood, chain.places),
    ]


def _of_misfit(likelihood: Likelihood, best: np.ndarray) -> Iterator[str]:
    measured, whitened = likelihood.measured, likelihood.misfit(best).whitened[0].numpy()
    count = int(np.isfinite(measured.y).sum())
    chi_square = np.square(whitened).sum() + max(0, likelihood.error_scores(best)[0]) ** 2
    noise, reason = likelihood.noise(best)[0], ""
    if likelihood.log_chance_to_reach(best).exp() < _SIGNIFICANCE:
        reason = "the curve is predicted to end before the measurements do"
    elif stats.chi2.sf(chi_square, count) < _SIGNIFICANCE:
        reason = f"the residuals are {(chi_square / count) ** 0.5:.3g} times as large as they should be"
    elif (np.isnan(measured.noise) & (noise > likelihood.spreads / 2)).any():
        reason = "the estimated noise is about as large as the target's whole spread"
    elif measured.along is not None:
        # An estimated noise grows to take up any misfit, but noise would not be alike in neighbouring rows.
        ordered = whitened[:, measured.values[:, measured.along].argsort()]
        correlation = (ordered[:, 1:] * ordered[:, :-1]).sum() / (np.square(ordered).sum() + 1e-300)
        if stats.norm.sf(correlation * count**0.5) < _SIGNIFICANCE:
            reason = "the residuals follow a pattern along the curve"
    if reason:
        yield (
            f"No inputs explain the measurements: at the best fit, {reason}. Do not trust the intervals. "
            "Check the units, the noise and the priors, and whether the solver lacks an effect."
        )


def _of_runs(likelihood: Likelihood, places: np.ndarray) -> Iterator[str]:
    saved, x = likelihood.saved, likelihood.measured.encoded(places)
    chance = float(saved.success_chance(x.flatten(0, 1)).view(len(x), -1).amin(1).mean())
    if saved.success and chance < (1 - _NOTABLE) * saved.success.best_chance:
        yield (
            f"The answer lies among runs that failed, where a run succeeds with a chance of {chance:.0%}. "
            "The model is a guess there."
        )
    beyond = ((x < saved.low) | (x > saved.high)).double().mean((0, 1))
    spans = zip(saved.schema.inputs, saved.schema.spans, strict=True)
    if names := [column.name for column, span in spans if beyond[span].max() > _NOTABLE]:
        yield (
            f"The answer lies outside the training range of {listed(names)}, where the model is a guess. "
            "Add runs there."
        )


def _of_inputs(likelihood: Likelihood, places: np.ndarray) -> Iterator[str]:
    measured, undetermined = likelihood.measured, []
    names, values = measured.unknown_names, measured.unknowns_at(places)
    for name, column, samples in zip(names, np.sort(places.T), np.sort(values.T), strict=False):
        skipped = len(column) // 40
        inner = column[skipped:-skipped]
        if (gaps := np.diff(inner)).max() > _GAP * np.ptp(inner):
            below, above = np.split(samples, [skipped + gaps.argmax() + 1])
            yield (
                f"The measurements have separate explanations: {shown(name)} is near {np.median(below):.4g} "
                f"with a chance of {len(below) / len(samples):.0%}, or else near {np.median(above):.4g}. "
                "Its interval spans both."
            )
        elif np.ptp(inner) > _UNDETERMINED:
            undetermined.append(name)
        elif max(np.mean(column < _EDGE), np.mean(column > 1 - _EDGE)) > _PILE:
            side = "lower" if np.median(column) < 0.5 else "upper"
            yield f"The answer lies on the {side} bound of the prior of {shown(name)}, and may lie beyond it."
    if undetermined:
        yield f"The measurements do not determine {listed(undetermined)}: the interval is nearly the prior's."
    correlations = np.corrcoef(places.T)
    for first, second in combinations(range(len(names)), 2):
        if abs(correlations[first, second]) > _CORRELATED:
            yield (
                f"The measurements determine a combination of {shown(names[first])} and "
                f"{shown(names[second])} far better than either one. The samples keep that relation."
            )
