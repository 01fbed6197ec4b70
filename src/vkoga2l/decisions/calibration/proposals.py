"""The runs that narrow a calibration most, by removing the model's error where the samples lie."""

import numpy as np
import torch

from vkoga2l.decisions.calibration.likelihood import Likelihood
from vkoga2l.problem.ranges import as_columns

MOST_PROPOSALS = 200
_CANDIDATES, _MOST_TARGETS = 512, 8


def proposed_runs(likelihood: Likelihood, places: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """At most `count` rows of all inputs, most useful first. Each is a measured row with its own sample.

    Each is picked greedily for the model's variance that it removes from all candidates, as a share of their
    whole variance with the measurements' noise.
    """
    measured, predictive = likelihood.measured, likelihood.predictive
    places = places[np.sort(np.unique(places, axis=0, return_index=True)[1])][: _CANDIDATES if count else 1]
    rows = np.arange(len(places)) % len(measured.y)
    values = measured.completed(places)[np.arange(len(places)), rows]
    x = measured.space.encoded(values)
    picks: list[int] = []
    some = torch.arange(len(measured.targets), device="cpu")[:: -(-len(measured.targets) // _MOST_TARGETS)]
    predictive = predictive.only(some)
    mean, variance, _, total = predictive.moments(x)
    noise = torch.from_numpy(likelihood.noise(places))[:, some] / predictive.transform.slope(mean)
    weights = (torch.from_numpy(np.isfinite(measured.y[rows]))[:, some] / (total + noise.square())).T
    covariance, chances = predictive.covariance(x), likelihood.saved.success_chance(x)
    for _ in range(min(count, len(places))):
        totals = covariance.diagonal(dim1=1, dim2=2).relu() + (total - variance).T + 1e-300
        gains = chances * ((weights[:, None] @ covariance.square())[:, 0] / totals).nansum(0)
        gains[picks] = -1
        picks.append(best := int(gains.argmax()))
        column = covariance[:, :, best, None] / totals[:, best, None, None].sqrt()
        covariance = covariance - column * column.mT
    return as_columns(measured.space.ranges, measured.space.settled(values[picks]))
