"""A target's floor and ceiling: stated by the user, or noticed as a pile of values at one end."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from vkoga2l.data.schema import Schema
from vkoga2l.errors import InputError
from vkoga2l.heuristics import Heuristic
from vkoga2l.numerics.target_transform import UNBOUNDED
from vkoga2l.settings.fit import TransformSettings
from vkoga2l.tables.names import match_names
from vkoga2l.wording import counted, listed, shown

_SAMPLE_ROWS = 5000
# A pile has at least this many rows, and this share of them.
_LEAST_ROWS, _LEAST_SHARE = 4, 0.05
# It also has this many times the rows of the values next to it, unless the target is a count or a flag.
_OVER_NEIGHBOURS, _NEIGHBOURS = 3, 3
# Values level off at an end if this share of them lies within that share of their range from it.
_CROWDED, _NEAR = 0.1, 0.01
# Where fractions and percentages end.
_WHOLES = (1.0, 100.0)
# Noise may carry a value past a stated bound by this share of the values' range.
_TOLERATED_EXCESS = 0.05
_MOST_NOTICES = 3
# At an end where a target does not level off, the asymptote lies so many ranges away that it has no effect.
FAR_ASYMPTOTE = 1e6


def find_bounds(
    x: Tensor, y: Tensor, settings: TransformSettings, schema: Schema, notice: Callable[[str], None]
) -> Tensor | None:
    """(2, q): each target's floor and ceiling, from shuffled rows in the user's units, if any has one."""
    stated, bounds = stated_ranges(settings, schema), np.tile([[-UNBOUNDED], [UNBOUNDED]], y.shape[1])
    noticed: dict[str, list[str]] = {}
    for target, (name, column) in enumerate(zip(schema.targets, y.numpy().T, strict=True)):
        known = np.flatnonzero(~np.isnan(column))
        if target in stated:
            bounds[:, target] = stated[target]
            _check_stated(name, column[known], stated[target], notice)
        elif settings.piles == "auto" and np.ptp(column[known]):
            sample = known[:_SAMPLE_ROWS]
            for side, end in enumerate((column[known].min(), column[known].max())):
                if _is_pile(x.numpy()[sample], column[sample], end):
                    bounds[side, target] = end
                elif side and (whole := _whole_above(column[known])):
                    bounds[:, target] = max(0.0, bounds[0, target]), whole
            if words := _in_words(*bounds[:, target]):
                noticed.setdefault(words, []).append(name)
    for words, names in list(noticed.items())[:_MOST_NOTICES]:
        notice(
            f"Values of {listed(names)} pile up at an end of their range, so predictions stay {words}. "
            "transform.range states other bounds, and transform.piles=none turns this off."
        )
    if others := sum(map(len, list(noticed.values())[_MOST_NOTICES:])):
        notice(f"Values of {counted(others, 'more target')} pile up in the same way.")
    return torch.from_numpy(bounds) if (abs(bounds) < UNBOUNDED).any() else None


def asymptotes_to_try(column: Tensor, bounds: Tensor | None) -> Tensor | None:
    """(2, 1): where a target's known values (rows,) may level off, or None if they do not seem to.

    Values that crowd at one end alone are no sign, as they also do so near an optimum and in a heavy tail.
    """
    values, ends = (
        column.numpy(),
        np.array([-UNBOUNDED, UNBOUNDED]) if bounds is None else bounds.numpy()[:, 0],
    )
    distinct, is_bounded = np.unique(values), abs(ends) < UNBOUNDED
    if len(distinct) < 3 * _LEAST_ROWS:
        return None
    # The rows on a bound are a pile, so they do not count as approaching it.
    is_crowded = np.array([_is_crowded(distinct, end) for end in distinct[[0, -1]]])
    # If values lie exactly on a target's only bound, a logistic link would stretch them far from the
    # others, and the error bars would grow huge. So that bound does not count as approached.
    is_approached = is_crowded & is_bounded & (is_bounded.all() | (ends != distinct[[0, -1]]))
    if not ((is_crowded.all() or is_approached.any()) and Heuristic.SATURATION.is_on):
        return None
    found = []
    for side, sign in enumerate((-1, 1)):
        outer = sign * distinct[::-sign][:3]
        if is_bounded[side] and sign * ends[side] > outer[0]:
            found.append(ends[side])
        elif is_bounded[side] or is_crowded[side]:
            found.append(
                sign * _roundest(outer[0] + (outer[0] - outer[1]) / 100, 4 * outer[0] - 3 * outer[2])
            )
        else:
            found.append(sign * (outer[0] + FAR_ASYMPTOTE * np.ptp(distinct)))
    return column.new_tensor(found)[:, None] if found[0] < distinct[0] and found[1] > distinct[-1] else None


def stated_ranges(settings: TransformSettings, schema: Schema) -> dict[int, tuple[float, float]]:
    """The ends in transform.range, by the number of their target."""
    names, stated = list(settings.range or {}), {}
    for name, target in zip(names, match_names(names, schema.targets), strict=True):
        if target is None:
            raise InputError(
                f"transform.range names {shown(name)}, but the targets are {listed(schema.targets)}"
            )
        low, high = (settings.range or {})[name]
        stated[target] = -UNBOUNDED if low is None else low, UNBOUNDED if high is None else high
    return stated


def _check_stated(
    name: str, values: np.ndarray, ends: tuple[float, float], notice: Callable[[str], None]
) -> None:
    excess = abs(values - values.clip(*ends))
    if not excess.any():
        return
    fact = (
        f"transform.range keeps {shown(name)} {_in_words(*ends)}, but {int((excess > 0).sum()):,} of its "
        f"values lie outside, as far as {values[excess.argmax()]:g}"
    )
    if excess.max() > _TOLERATED_EXCESS * np.ptp(values):
        raise InputError(f"{fact}; correct the range or those rows")
    notice(f"{fact}. They were taken as noise.")


def _is_pile(x: np.ndarray, values: np.ndarray, end: float) -> bool:
    """Whether many different designs give the value `end`, and not just because of one level of an input."""
    is_on_end, (distinct, counts) = values == end, np.unique(values, return_counts=True)
    least = max(_LEAST_ROWS, _LEAST_SHARE * len(values))
    if is_on_end.sum() < least:
        return False
    neighbours = (counts[1:] if end == distinct[0] else counts[-2::-1])[:_NEIGHBOURS]
    is_count = end == 0 == distinct[0] and (distinct == distinct.round()).all()
    is_flag = distinct.tolist() == [0, 1]
    if not (is_count or is_flag or is_on_end.sum() >= _OVER_NEIGHBOURS * neighbours.max(initial=0)):
        return False
    # On a grid, a product is zero along a whole level, and goes on smoothly beyond it.
    unexplained = is_on_end.copy()
    for column in x.T:
        _, levels, sizes = np.unique(column, return_inverse=True, return_counts=True)
        unexplained &= ~((np.bincount(levels, is_on_end) == sizes) & (sizes > 1))[levels]
    return unexplained.sum() >= least and len(np.unique(x[unexplained], axis=0)) >= _LEAST_ROWS


def _whole_above(values: np.ndarray) -> float | None:
    """1 or 100, if the values are a fraction or a percentage that levels off just below it."""
    for whole in _WHOLES:
        if (
            values.min() >= 0
            and 0 <= whole - values.max() < _NEAR * np.ptp(values)
            and _is_crowded(np.unique(values), whole)
        ):
            return whole
    return None


def _is_crowded(distinct: np.ndarray, end: float) -> bool:
    return (abs(distinct - end) <= _NEAR * np.ptp(distinct)).sum() >= max(
        _LEAST_ROWS, _CROWDED * len(distinct)
    )


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits between the two."""
    if low <= 0 <= high:
        return 0.0
    first = -math.ceil(math.log10(max(abs(low), abs(high))))
    tries = (round(low / 2 + high / 2, digits) for digits in range(first, first + 17))
    return next((number for number in tries if low <= number <= high), high)


def _in_words(low: float, high: float) -> str:
    if low > -UNBOUNDED and high < UNBOUNDED:
        return f"between {low:g} and {high:g}"
    if low > -UNBOUNDED:
        return f"at or above {low:g}"
    return f"at or below {high:g}" if high < UNBOUNDED else ""
