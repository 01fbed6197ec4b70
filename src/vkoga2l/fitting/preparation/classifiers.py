"""What to classify: where runs fail, where targets are missing, and where they are zero or one."""

import math

import numpy as np
import torch

from vkoga2l.data.dataset import Dataset
from vkoga2l.data.gaps_in_targets import regions_of_gaps
from vkoga2l.fitting.preparation.success import MOST_ROWS, OFTEN_AT_RANDOM, RARELY_AT_RANDOM, fit_success
from vkoga2l.model.success import SuccessModel, TargetClassifier
from vkoga2l.numerics.rows import World
from vkoga2l.numerics.scaling import Scaling

_SAMPLE_ROWS, _SHARED_ROWS = 1024, 50_000
_MOST_REGIONS, _MOST_PASS_FAIL = 8, 8
# Gaps depend on the inputs if the classifier predicts left-out rows this much better than one rate does.
# Its length scales have seen those rows, so the bar rises with the log of the number of inputs.
_LEAST_LOG_RATIO, _PER_LOG_INPUT = 2.0, 1.5


def classify_runs(
    dataset: Dataset, succeeded: np.ndarray, total: int, scaling: Scaling, sharers: World
) -> SuccessModel | None:
    """Where runs give no result, if any did not. `succeeded` is a shuffled sample of the `total` others."""
    failed = dataset.x[:0] if dataset.x_failed is None else dataset.x_failed
    some = failed[_shuffled(len(failed))[: _SAMPLE_ROWS // sharers.size]]
    samples, counts = zip(*sharers.from_every((some, len(failed))), strict=True)
    if not sum(counts):
        return None
    failed = np.vstack(samples)[_shuffled(sum(map(len, samples)))]
    totals = total, sum(counts) * dataset.failed_weight
    return fit_success(torch.from_numpy(succeeded), torch.from_numpy(failed), totals, scaling)[0]


def classify_targets(
    dataset: Dataset, learns_gaps: bool, scaling: Scaling, sharers: World
) -> tuple[TargetClassifier, ...]:
    """The classifiers of targets that are missing in a region, and of those that hold zeros and ones."""
    x, y = dataset.x, dataset.y
    counts = np.ones(len(x), dtype=int) if dataset.counts is None else dataset.counts.astype(int)
    if dataset.incomplete is not None:
        x, y = np.vstack([x, dataset.incomplete[0]]), np.vstack([y, dataset.incomplete[1]])
        counts = np.append(counts, np.full(len(x) - len(counts), counts.min()))
    is_missing, is_zero, is_one = np.isnan(y), y == 0, y == 1
    found = np.stack([one.any(0) for one in (is_missing, is_zero, is_one, ~(is_missing | is_zero | is_one))])
    has_gap, has_zero, has_one, has_other = np.any(sharers.from_every(found), 0)
    pass_fail = np.flatnonzero(has_zero & has_one & ~has_other)[:_MOST_PASS_FAIL]
    gapped = np.flatnonzero(has_gap) if learns_gaps else pass_fail[:0]
    if not len(pass_fail) and not len(gapped):
        return ()

    rows = _shuffled(len(x))
    if sharers.size > 1:
        rows = rows[: _SHARED_ROWS // sharers.size]
    share = x[rows], counts[rows], is_missing[:, gapped][rows], y[:, pass_fail][rows]
    gathered = [np.concatenate(parts) for parts in zip(*sharers.from_every(share), strict=True)]
    x, counts, is_missing, outcomes = (part[_shuffled(len(part))] for part in gathered)
    # A file that holds every row twice gives the same model.
    counts //= np.gcd.reduce(counts)
    regions = regions_of_gaps(x, is_missing, _MOST_REGIONS)
    # The more classifiers there are, the fewer rows each gets, so that all take as long as two.
    most_rows = int(MOST_ROWS / max(1, len(regions) / 2 + len(pass_fail)) ** 0.5)

    def fitted(
        holds: np.ndarray, fails: np.ndarray, prior: tuple[float, float]
    ) -> tuple[SuccessModel, float]:
        """From how many trials of each kind each row stands for."""
        succeeded, failed = (torch.from_numpy(x[_trials(kind, most_rows)]) for kind in (holds, fails))
        return fit_success(succeeded, failed, (int(holds.sum()), int(fails.sum())), scaling, most_rows, prior)

    classifiers = []
    for columns, lacks in regions:
        model, log_ratio = fitted(~lacks, lacks, OFTEN_AT_RANDOM)
        # Gaps at random are values that were not measured. Among many targets, a few look clustered by luck.
        luck = _PER_LOG_INPUT * math.log(x.shape[1]) + math.log(len(gapped) / len(columns))
        if log_ratio > _LEAST_LOG_RATIO + luck:
            targets = tuple(gapped[columns].tolist())
            classifiers.append(TargetClassifier(targets, None, model.without_random_failures()))
    for target, values in zip(pass_fail.tolist(), outcomes.T, strict=True):
        # Either value may be the pass, and only the other one can come at random.
        for value in (0, 1):
            holds, fails = counts * (values == value), counts * (values == 1 - value)
            if holds.any() and fails.any():
                classifiers.append(
                    TargetClassifier((target,), value, fitted(holds, fails, RARELY_AT_RANDOM)[0])
                )
    return tuple(classifiers)


def _shuffled(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)


def _trials(copies: np.ndarray, most: int) -> np.ndarray:
    """The rows of a shuffled sample of at most `most` trials, where each row stands for its `copies`."""
    total = int(copies.sum())
    trials = np.random.default_rng(0).choice(total, min(total, most), replace=False)
    return np.searchsorted(copies.cumsum(), trials, side="right")
