"""How far off a model is for each target, in figures that a few wild runs do not dominate."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from vkoga2l.reporting.rows import HeldOutRows

# A positive target spans decades if its largest value is this many times its smallest.
_DECADES = 100
# The most that nine in ten errors may reach for each grade, as shares of the range of nine in ten values.
_ACCURATE, _ROUGH = 0.05, 0.25
# An accurate target must also keep its nmse below this, so that a few large misses count.
_ACCURATE_NMSE = 0.05
POOR_NMSE = 0.25


class Grade(IntEnum):
    ACCURATE = 0
    ROUGH = 1
    POOR = 2


@dataclass(frozen=True)
class Accuracy:
    """Each array has an entry for each target. It is NaN if no row could be judged."""

    median: np.ndarray  # Of the absolute errors, in the target's units.
    worst_tenth: np.ndarray  # One error in ten is at least this large.
    # The same as percentages of the true value. They are NaN unless the target spans decades.
    median_percent: np.ndarray
    worst_tenth_percent: np.ndarray
    grades: list[Grade]

    @classmethod
    def of(
        cls, rows: HeldOutRows, nmse: np.ndarray, new_nmse: np.ndarray, is_constant: np.ndarray
    ) -> "Accuracy":
        """`new_nmse` is that at new levels or designs, or zero. It counts where it is worse."""
        y, errors, is_wide = rows.y, abs(rows.errors), spans_decades(rows.y)
        median, worst_tenth = _quantiles(errors, rows.counts, (0.5, 0.9))
        with np.errstate(all="ignore"):
            percents = _quantiles(np.where(is_wide, 100 * errors / y, np.nan), rows.counts, (0.5, 0.9))
            # Such a target is graded by its logarithm.
            y, predicted = (
                np.where(is_wide, np.log(values.clip(1e-300)), values) for values in (y, rows.predicted)
            )
            low, high = _quantiles(y, rows.counts, (0.05, 0.95))
            shares = _quantiles(abs(predicted - y), rows.counts, (0.9,))[0] / (high - low)
        # For normal values and errors, that share is half of the root of the nmse.
        shares = np.where(np.isfinite(shares), shares, np.sqrt(nmse.clip(0)) / 2)
        shares = np.where(is_constant, 0, np.maximum(shares, np.sqrt(new_nmse.clip(0)) / 2))
        is_inaccurate = (shares > _ACCURATE) | (nmse > _ACCURATE_NMSE) & ~is_wide
        is_poor = (shares > _ROUGH) | (nmse > 2 * POOR_NMSE) & ~is_wide
        grades = [*map(Grade, is_inaccurate.astype(int) + is_poor)]
        return cls(median, worst_tenth, percents[0], percents[1], grades)


def spans_decades(values: np.ndarray) -> np.ndarray:
    """For each column of `values`, in which NaN does not count."""
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    return (low > 0) & (high >= _DECADES * low)


def _quantiles(values: np.ndarray, counts: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """(levels, columns), where each row stands for its count of rows, and NaN does not count."""
    if not len(values):
        return np.full((len(levels), values.shape[1]), np.nan)
    order = values.argsort(0)
    ordered = np.take_along_axis(values, order, 0)
    totals = (counts[order] * ~np.isnan(ordered)).cumsum(0)
    indices = np.stack([(totals >= level * totals[-1]).argmax(0) for level in levels])
    return np.take_along_axis(ordered, indices, 0)
