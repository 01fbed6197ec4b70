"""Whether a study's solver is noisy, and which run is best if it is.

A fit takes for noise whatever its runs do not resolve, and so finds some in a rough but exact solver too.
Twins settle it: two runs at all but the same design differ only if the noise is real.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from vkoga2l.decisions.goal import involved_targets
from vkoga2l.decisions.pareto import non_dominated
from vkoga2l.model.predictive import Predictive
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.problem import Problem
from vkoga2l.problem.ranges import Range, coordinates_of, encoded_rows, shortened, values_at
from vkoga2l.reporting.study_report import BestEstimate

# A twin is up to this share of each range away, since some solvers seed their noise with their inputs.
_TWIN_STEP = 1e-5
# Noise counts from this share of a target's deviation on, if twins differ by this share of that noise.
_LEAST_NOISE, _TWINS_SHARE = 0.005, 0.1
_DRAWS = 1000


class Noise(Enum):
    NONE = auto()
    FITTED = auto()  # The fit finds some, and twins have not settled it yet.
    CONFIRMED = auto()


@dataclass(frozen=True)
class Recommendation:
    """The run of a noisy study that is best by the model's estimate.

    Attributes
    ----------
    run : its inputs and its own noisy results, by name.
    index : its position in `Study.runs`.
    estimate, interval : the objective at its inputs without the noise, and the 95% interval of that.
    estimate_at_best : the same estimate for `Study.best`, whose result is partly luck.
    """

    run: dict[str, Any]
    index: int
    estimate: float
    interval: tuple[float, float]
    estimate_at_best: float | None


def noise_of(
    predictive: Predictive, ranges: tuple[Range, ...], values: np.ndarray, x: Tensor, y: Tensor
) -> Noise:
    """Judge runs with these input `values`, encoded as x, and the standardized results y (runs, q)."""
    mean, _, noise, _ = predictive.moments(x)
    noise = noise.median(0).values.sqrt()
    if not (noise > _LEAST_NOISE).any():
        return Noise.NONE
    pairs = KDTree(coordinates_of(ranges, values)).query_pairs(2 * _TWIN_STEP, np.inf, output_type="ndarray")
    if not len(pairs):
        return Noise.FITTED
    scatter = (y - mean)[torch.from_numpy(pairs)].diff(dim=1).square().mean((0, 1)).sqrt()
    if ((scatter > _TWINS_SHARE * noise) & (noise > _LEAST_NOISE)).any():
        return Noise.CONFIRMED
    # One pair of noisy runs in fifteen agrees by chance, so it takes a second.
    return Noise.NONE if len(pairs) > 1 else Noise.FITTED


def twin_of(ranges: tuple[Range, ...], values: np.ndarray, seed: int) -> np.ndarray:
    """A twin (1, inputs) of a design: each continuous input takes a small step towards its middle."""
    places = coordinates_of(ranges, values)
    steps = _TWIN_STEP * np.random.default_rng(seed).uniform(0.3, 1, places.shape)
    moved = shortened(ranges, values_at(ranges, places + np.where(places > 0.5, -steps, steps)))
    return np.where([bound.count == np.inf for bound in ranges], moved, values)


def best_estimate(saved: SavedModel, problem: Problem, runs: np.ndarray) -> BestEstimate | None:
    """The run whose one objective is best by the model, or None if the fit finds no noise."""
    if len(problem.aims.objectives) != 1 or problem.tolerances:
        return None
    problem, runs = problem.for_targets(saved.schema.targets, runs)
    aims, is_eligible, (values, y) = (
        problem.aims,
        problem.is_eligible(runs),
        np.hsplit(runs, [len(problem.ranges)]),
    )
    x, targets = torch.from_numpy(encoded_rows(problem.ranges, values)), involved_targets(saved, aims)
    results = saved.predictor.transform.to_standard(torch.from_numpy(y))[:, targets]
    known = values[is_eligible], x[is_eligible], results[is_eligible]
    if (
        not is_eligible.any()
        or noise_of(saved.predictive.only(targets), problem.ranges, *known) == Noise.NONE
    ):
        return None
    predicted = np.hstack([values, saved.predictor.mean(x).numpy()])
    if not len(best := non_dominated(np.where(is_eligible[:, None], aims.costs(predicted), np.nan))):
        return None
    estimates, luckiest = aims.objectives[0].formula(predicted.T), non_dominated(problem.costs(runs))
    return BestEstimate(
        int(best[0]),
        float(estimates[best[0]]),
        _objective_interval(saved.predictive, aims, values[best[0]], x[best]),
        float(estimates[luckiest[0]]) if len(luckiest) else None,
    )


def _objective_interval(
    predictive: Predictive, aims: Aims, values: np.ndarray, x: Tensor
) -> tuple[float, float]:
    """The 95% interval of the one objective without the noise, at a design (inputs,) that is encoded as x."""
    y = predictive.transform.from_standard(torch.cat([*predictive.draws(x, _DRAWS, 0, is_noisy=False)]))
    draws = np.broadcast_to(aims.objectives[0].formula([*values, *y[:, 0].T.numpy()]), _DRAWS)
    low, high = np.nanquantile(draws, [0.025, 0.975]).tolist()
    return low, high
