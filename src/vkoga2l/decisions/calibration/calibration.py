"""From a model and measurements to the posterior of the unknown inputs."""

from dataclasses import dataclass

import numpy as np
import torch

from vkoga2l.decisions.calibration.checks import check_units, notices
from vkoga2l.decisions.calibration.likelihood import Likelihood
from vkoga2l.decisions.calibration.measurements import Measurements
from vkoga2l.decisions.calibration.proposals import MOST_PROPOSALS, proposed_runs
from vkoga2l.decisions.calibration.sampling import sample
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.space_filling import check_whole
from vkoga2l.snippets import snippet
from vkoga2l.wording import value_text

_MOST_SAMPLES, _GUESSES = 4000, 128


@dataclass(frozen=True)
class Calibration:
    """The inputs that explain some measurements. The first three fields are dicts by unknown input.

    Attributes
    ----------
    samples : an array of samples of the posterior. One position in all arrays is one joint sample.
    best : the sample under which the measurements are likeliest.
    interval : the pair of ends that holds 95% of the samples, and includes the model's error.
    noise : by measured target, the standard deviation that was given, or the median of its estimate.
    proposals : a column for each of the model's inputs, with the runs that would narrow the result most.
    notices : sentences on anything that limits the result.
    """

    samples: dict[str, np.ndarray]
    best: dict[str, float]
    interval: dict[str, tuple[float, float]]
    noise: dict[str, float]
    proposals: dict[str, np.ndarray]
    notices: list[str]

    def _repr_html_(self) -> str:
        rows = [(name, value_text(best, self.interval[name])) for name, best in self.best.items()]
        return snippet("Calibration", self.notices, ("input", "best fit, with its 95% interval"), rows)


@torch.no_grad()
def calibrate(saved: SavedModel, measured: Measurements, seed: int = 0, propose: int = 0) -> Calibration:
    """Sample the posterior, check it, and `propose` that many runs."""
    check_whole("the seed", seed, 0)
    check_whole("the number of runs to propose", propose, 0, MOST_PROPOSALS)
    likelihood, names = Likelihood(saved, measured), measured.unknown_names
    check_units(likelihood)
    chain = sample(likelihood, likelihood.near_least_squares(_GUESSES, np.random.default_rng(seed)), seed)
    values = measured.unknowns_at(chain.places)
    ends = np.quantile(values, [0.025, 0.975], axis=0).T.tolist()
    noise = np.median(likelihood.noise(chain.places[:_MOST_SAMPLES]), 0)
    return Calibration(
        dict(zip(names, values[:_MOST_SAMPLES].T.copy(), strict=True)),
        dict(zip(names, measured.unknowns_at(chain.best)[0].tolist(), strict=True)),
        {name: (low, high) for name, (low, high) in zip(names, ends, strict=True)},
        dict(zip(measured.target_names, noise.tolist(), strict=True)),
        proposed_runs(likelihood, chain.places, propose),
        notices(likelihood, chain),
    )
