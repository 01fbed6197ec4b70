"""Glitched runs: single values that are far off, while the rows around them are predicted well.

A quick fit names suspects, and a second fit without them judges them. A narrow peak or a jump also spoils the
predictions of its neighbours, and so it is no glitch.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from vkoga2l.data.dataset import Dataset
from vkoga2l.fitting.posteriors.exact import ExactPosterior
from vkoga2l.fitting.strategies.exact_gp.search import estimate_with_noise
from vkoga2l.fitting.target_sets import MOST_ALONE
from vkoga2l.fitting.training_data import Glitch
from vkoga2l.heuristics import Heuristic
from vkoga2l.numerics.pairwise import Translates, row_chunks
from vkoga2l.numerics.rows import Rows, World
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.settings.fit import Settings
from vkoga2l.wording import counted, listed

_LEAST_ROWS, _SAMPLE_ROWS, _STEPS, _ROUNDS = 20, 150, 6, 3
# This many targets stand for a field.
_PROBED_TARGETS = 4
# In robust deviations of held-out errors: a suspect's error, and the most that is ordinary for neighbours.
_SUSPECT, _ORDINARY = 3.0, 3.0
# A glitch is off by this many times the RMS error of its neighbours, and of a typical row.
_FAR, _NEIGHBOURS = 10.0, 8
# Its error is also this many times the next smaller one.
_GAP = 3.5
_LARGEST_SHARE, _MOST_SUSPECTS = 0.1, 500
# Where one value fills this share of the rows, the others are rare events.
_COMMON = 0.4
# A target that spans this factor is judged by its logarithm.
_DECADES = 30
# Of the target's deviation. A smaller error is not worth a notice.
_LEAST_ERROR = 0.05
_MOST_NAMED = 20


@torch.no_grad()
def without_glitches(
    dataset: Dataset, settings: Settings, world: World
) -> tuple[Dataset, tuple[Glitch, ...]]:
    """The data set with NaN for each glitch, and the glitches of all ranks."""
    if settings.rows.glitches == "keep" or not Heuristic.GLITCHES.is_on:
        return dataset, ()
    count, marked = dataset.y.shape[1], np.zeros(dataset.y.shape, dtype=bool)
    for target in (
        range(count) if count <= MOST_ALONE else np.linspace(0, count - 1, _PROBED_TARGETS, dtype=int)
    ):
        marked[_glitched_rows(dataset, int(target), settings), target] = True
    marked = marked if dataset.is_share else world.from_first(marked)
    numbers = np.arange(len(marked)) + 1 if dataset.row_numbers is None else dataset.row_numbers
    found = [
        Glitch(int(numbers[row]), dataset.schema.targets[target], float(dataset.y[row, target]))
        for row, target in np.argwhere(marked)
    ]
    if count > MOST_ALONE or settings.targets.sharing == "all":
        marked |= marked.any(1, keepdims=True)
    shares = world.from_every(found) if dataset.is_share else [found]
    cleaned = replace(dataset, y=np.where(marked, np.nan, dataset.y)) if found else dataset
    return cleaned, tuple(sorted(glitch for share in shares for glitch in share))


def glitch_notice(glitches: tuple[Glitch, ...]) -> str:
    """The sentences that name the glitches."""
    rows, names = (list(dict.fromkeys(part)) for part in list(zip(*glitches, strict=True))[:2])
    more = f" and {len(rows) - _MOST_NAMED:,} more" if len(rows) > _MOST_NAMED else ""
    return (
        f"Left out {counted(len(glitches), 'value')} of {listed(names)} as glitched, in "
        f"{'rows' if len(rows) > 1 else 'row'} {', '.join(map(str, rows[:_MOST_NAMED]))}{more}: "
        "each is far from what its neighbours predict. The reported errors are those of the other rows. "
        "Check those runs, and set rows.glitches=keep if they are right."
    )


def _glitched_rows(dataset: Dataset, target: int, settings: Settings) -> np.ndarray:
    places = np.flatnonzero(~np.isnan(dataset.y[:, target]))
    places = places[np.random.default_rng([settings.seed, 2]).permutation(len(places))]
    y = torch.from_numpy(dataset.y[places, target, None])
    if len(y) < _LEAST_ROWS or y[:5000].unique(return_counts=True)[1].max() > _COMMON * len(y[:5000]):
        return places[:0]
    low, high = y[:5000].quantile(y.new_tensor([0.05, 0.95]), interpolation="lower")
    y = y.clamp(min=low / _DECADES).log() if low > 0 and high > _DECADES * low else y
    # Quantiles, since a glitch may be huge.
    low, middle, high = y[:5000].quantile(y.new_tensor([0.16, 0.5, 0.84]))
    y = (2 * (y - middle) / (high - low).clamp(min=1e-300)).clamp(-1e3, 1e3)
    weights = None if dataset.weights is None else torch.from_numpy(dataset.weights[places, None])
    x = torch.from_numpy(dataset.x[places])
    scaling = Scaling.fit(x[:5000], "robust")
    for chunk in row_chunks(x, x.shape[1]):
        x[chunk] = scaling(x[chunk])
    rows = Rows.whole(x, y, None if weights is None else (weights / weights.max()).clamp(min=1e-12))
    return places[_isolated_misses(rows, settings).numpy()]


def _isolated_misses(rows: Rows, settings: Settings) -> Tensor:
    """(rows,): which are glitches. Large ones can hide smaller ones, so the search is repeated."""
    suspects = found = torch.zeros_like(rows.y[:, 0], dtype=torch.bool)
    errors, z, _ = _errors_without(suspects, rows, settings)
    most = min(_MOST_SUSPECTS, int(_LARGEST_SHARE * rows.total))
    for _ in range(_ROUNDS):
        largest = z.abs().topk(most).indices
        largest = largest[(z[largest].abs() > _SUSPECT) & (errors[largest].abs() > _LEAST_ERROR)]
        if suspects[largest].all():
            break
        suspects = (suspects & (z.abs() > _FAR)).index_fill(0, largest, True)
        errors, z, posterior = _errors_without(suspects, rows, settings)
        found = _stand_alone(suspects, errors, z, rows, posterior)
        if z.abs().max() < _FAR:
            break
    return found


def _errors_without(
    suspects: Tensor, rows: Rows, settings: Settings
) -> tuple[Tensor, Tensor, ExactPosterior]:
    """Each row's held-out error under a quick fit to other rows, and the same in robust deviations."""
    chosen = (~suspects).nonzero()[:_SAMPLE_ROWS, 0]
    posterior = estimate_with_noise(rows.take(chosen), settings, _STEPS).likelihood.posterior
    # A list of small results between large temporaries would fragment the heap, by gigabytes on a long table.
    errors = rows.y[:, 0].clone()
    for chunk in row_chunks(rows.x, _SAMPLE_ROWS):
        errors[chunk] -= posterior.mean(rows.x[chunk])[:, 0]
    errors[chosen] = posterior.errors()[:, 0]
    variances = torch.full_like(errors, float((1 / posterior.inverse.diagonal()).median()))
    # The variance costs far more than the mean, so it is taken only where the error is large.
    large = errors.abs().topk(min(len(errors), 4 * _MOST_SUSPECTS)).indices
    noises = posterior.noise / (1 if rows.weights is None else rows.weights[large, 0])
    variances[large] = posterior.variance(rows.x[large]) + noises
    variances[chosen] = 1 / posterior.inverse.diagonal()
    z = errors / variances.sqrt()
    # 1.28 is the 80% quantile of a normal error's size.
    return errors, z * 1.28 / z[chosen].abs().quantile(0.8).clamp(min=1e-300), posterior


def _stand_alone(
    suspects: Tensor, errors: Tensor, z: Tensor, rows: Rows, posterior: ExactPosterior
) -> Tensor:
    """(rows,): the `suspects` that are far off, among neighbours with ordinary errors."""
    # A heavy tail has errors of every size, while glitches lie beyond a gap.
    sizes = z.abs().topk(2 * int(suspects.sum()) + 1).values
    least = sizes[:-1].where(sizes[:-1] > _GAP * sizes[1:], torch.inf).min().clamp(min=_FAR)
    far = (suspects & (z.abs() >= least) & (errors.abs() > _LEAST_ERROR)).nonzero()[:, 0]
    found = torch.zeros_like(suspects)
    if not len(far):
        return found
    points = posterior.hyperparameters.embedding.in_chunks(rows.x)
    translates = Translates.exact(points)
    # Twice, since a glitch may be the nearest neighbour of another.
    for row in 2 * far.tolist():
        distances = translates.squared_distances(points[row, None])[0].masked_fill_(found, torch.inf)
        distances[row] = torch.inf
        nearest = distances.topk(_NEIGHBOURS, largest=False).indices
        # One neighbour may be a glitch too, but not the nearest: that would be the shoulder of a peak.
        worst = z[nearest[1:]].abs().argmax() + 1
        others = torch.cat([nearest[:worst], nearest[worst + 1 :]])
        is_ordinary = z[others].square().mean().sqrt() < _ORDINARY
        found[row] |= is_ordinary & (errors[row].abs() > _FAR * errors[others].square().mean().sqrt())
    # An outlier next to a large real peak is probably the peak's flank, so it is not a glitch.
    largest_kept = errors[far].abs().masked_fill(found[far], 0).max()
    return found & (errors.abs() > largest_kept / 2)
