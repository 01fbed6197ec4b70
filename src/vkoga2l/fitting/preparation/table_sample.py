"""What the first steps of a fit look at: all rows, or a sample of them if each rank has only a share."""

from dataclasses import dataclass

import numpy as np

from vkoga2l.data.gaps_in_targets import patterns_of
from vkoga2l.numerics.rows import World

_SAMPLE_ROWS = 50_000


@dataclass(frozen=True)
class TableSample:
    """Shuffled, and the same on every rank. It has each column's least and largest value."""

    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    total: int  # Rows in the whole table.
    start: int  # The number of this rank's first row there.
    patterns: np.ndarray | None  # Labels the targets that lack the same rows.

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, weights: np.ndarray | None, world: World) -> "TableSample":
        """Gather from the shares that `world` holds, of which these rows are one."""
        patterns = patterns_of(y)
        if world.size == 1:
            return cls(x, y, weights, len(x), 0, patterns)
        extremes = [
            find(column) for table in (x, y) for column in table.T for find in (np.nanargmin, np.nanargmax)
        ]
        rows = np.union1d(np.arange(min(len(x), _SAMPLE_ROWS // world.size)), extremes)
        share = x[rows], y[rows], None if weights is None else weights[rows], len(x), patterns
        xs, ys, each_weights, counts, labels = zip(*world.from_every(share), strict=True)
        order = np.random.default_rng(0).permutation(sum(map(len, xs)))
        known = [label for label in labels if label is not None]
        return cls(
            np.concatenate(xs)[order],
            np.concatenate(ys)[order],
            None if weights is None else np.concatenate(each_weights)[order],
            sum(counts),
            sum(counts[: world.rank]),
            np.unique(np.stack(known), axis=1, return_inverse=True)[1].reshape(-1) if known else None,
        )

    def normalized(self, weights: np.ndarray | None) -> np.ndarray | None:
        """(rows, 1): the weights over the table's mean weight. None if all of the table's are equal."""
        if weights is None or self.weights is None or not np.ptp(self.weights):
            return None
        largest = self.weights.max()
        return (weights / largest / (self.weights / largest).mean()).clip(1e-12)[:, None]
