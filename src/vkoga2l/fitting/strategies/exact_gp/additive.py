"""A kernel for each input alone. Few rows can resolve many such curves, but not a surface in many inputs."""

from dataclasses import replace

import torch

from vkoga2l.fitting.strategies.exact_gp.map_estimate import MapEstimate, map_estimate

# The start leaves the slopes to the additive term, so that it errs differently from the other kernels.
_LOG_AMPLITUDE, _LOG_SCALE, _LOG_JOINT_SCALE, _LOG_TREND = -2.0, -1.0, -0.7, -4.0
# Two rounds are enough for a member of an average.
_STEPS_OF_A_ROUND, _MOST_ROUNDS = 2, 12
# A round that gains fewer nats is the last.
_ENOUGH = 1.0
# A curve whose variance is below this share of the leave-one-out MSE is not worth its time in predictions.
_LEAST_SHARE = 0.01


def additive_estimate(plain: MapEstimate, inputs: list[int], to_beat: float) -> MapEstimate:
    """The plain kernel plus an additive term in those of the `inputs` that need one.

    The fit stops early once another round like the last would not bring the loss below `to_beat`.
    """
    scales = plain.parameters.free["scales"]
    start = replace(plain.parameters, additive_inputs=tuple(inputs)).having(
        additive_amplitudes=scales.new_full((len(inputs),), _LOG_AMPLITUDE),
        additive_scales=scales.new_full((len(inputs),), _LOG_SCALE),
        scales=torch.full_like(scales, _LOG_JOINT_SCALE),
        trend=_LOG_TREND,
    )
    estimate = plain.refitted(start, _STEPS_OF_A_ROUND)
    for _ in range(_MOST_ROUNDS):
        before, estimate = estimate.loss, map_estimate(estimate.likelihood, _STEPS_OF_A_ROUND)
        gain = before - estimate.loss
        if gain < _ENOUGH or estimate.loss - gain > to_beat:
            break
    return _without_flat_curves(estimate)


def _without_flat_curves(estimate: MapEstimate) -> MapEstimate:
    """The estimate without the inputs whose curves carry nothing. The largest curve always stays."""
    parameters, posterior, bumps = (
        estimate.parameters,
        estimate.likelihood.posterior,
        estimate.likelihood.bumps,
    )
    assert bumps is not None
    variances = bumps.products(bumps.features, bumps.features, posterior.coefficients).var(0).mean(0)
    least = variances.max().minimum(_LEAST_SHARE * posterior.errors().square().mean())
    kept = (variances >= least).nonzero()[:, 0]
    inputs = tuple(parameters.additive_inputs[number] for number in kept.tolist())
    free = {name: parameters.free[name][kept] for name in ("additive_amplitudes", "additive_scales")}
    return estimate.refitted(replace(parameters, additive_inputs=inputs).having(**free), 0)
