"""Repeated trials as their mean, so that the fit sees the rate of each outcome."""

from dataclasses import dataclass, replace

import numpy as np

from vkoga2l.data.copies import originals
from vkoga2l.data.dataset import Dataset

_MOST_TRIALS = 20_000


@dataclass(frozen=True)
class Repeats:
    """How the rows of a data set were merged."""

    merged_into: np.ndarray  # For each of its rows, the number of the merged row.
    scatter: np.ndarray  # (merged rows, targets): the variance of the values that each one averages.
    trial_rows: (
        np.ndarray
    )  # For an even sample of the rows with all their copies, the number of the merged row.
    trials: np.ndarray  # (sample, targets): their values.


def with_repeats_merged(dataset: Dataset) -> tuple[Dataset, Repeats]:
    """Wherever a row has more copies than the least, one row for all that share its inputs.

    That row has their mean and the sum of their counts, and its weight is the sum of theirs. Left apart, the
    40 failures of a trial would be predicted from its 20 passes.
    """
    counts = np.ones(len(dataset.x)) if dataset.counts is None else dataset.counts
    counts = counts / np.gcd.reduce(counts.astype(int))  # Repeating the whole file changes nothing.
    weights = counts if dataset.weights is None else counts * dataset.weights
    numbers = np.arange(len(counts))
    firsts = originals(list(dataset.x.T), (), numbers)
    is_repeated = np.bincount(firsts, counts > counts.min())[firsts] > 0
    kept, merged_into = np.unique(np.where(is_repeated, firsts, numbers), return_inverse=True)

    def mean(values: np.ndarray) -> np.ndarray:
        """By weight, over the values that are not missing."""
        shares = weights.reshape(-1, *[1] * (values.ndim - 1)) * ~np.isnan(values)
        sums, totals = np.zeros((2, len(kept), *values.shape[1:]))
        np.add.at(totals, merged_into, shares)
        np.add.at(sums, merged_into, shares / totals[merged_into].clip(1e-300) * np.nan_to_num(values))
        return np.where(totals > 0, sums, np.nan)

    merged = replace(
        dataset,
        x=dataset.x[kept],
        y=(y := mean(dataset.y)),
        weights=np.bincount(merged_into, weights),
        counts=np.bincount(merged_into, counts),
        groups=None if dataset.groups is None else dataset.groups[kept],
        jacobian=None if dataset.jacobian is None else mean(dataset.jacobian),
    )
    size = int(min(counts.sum(), _MOST_TRIALS))
    sample = np.searchsorted(counts.cumsum(), (np.arange(size) + 0.5) * counts.sum() / size)
    scatter = mean((dataset.y - y[merged_into]) ** 2)
    return merged, Repeats(merged_into, scatter, merged_into[sample], dataset.y[sample])
