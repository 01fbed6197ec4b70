"""Values that look like the marks of failed runs. They are pointed out here, and left to the fit."""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from vkoga2l.data.advice import Advice
from vkoga2l.data.examples import Examples
from vkoga2l.wording import listed, number_text

_NINES = re.compile(r"-99(?:\.9+)?|-?9{3,}(?:\.9+|\.25)?|-?9\.9{2,}e\+\d+")
_HUGE = 1e15
_MOST_WILD = 5
_FEWEST_OTHERS = 8
_FEWEST_OF_A_SEARCH, _ORDERS_AWAY = 5, 1e3
_TAIL = 20
_FALSE_ALARMS = 1e-3
# How many times further from the median than all other values a wild one lies.
_FAR_ALONE, _FAR_REPEATED = 10, 5
# A penalty fills this many times the rows of a typical value, and lies this many ranges from the others.
_PENALTY_REPEATS, _PENALTY_GAP = 3, 3


def wild_value_notices(examples: Examples, rows: np.ndarray, advice: Advice) -> list[str]:
    """One notice for all columns, or none."""
    schema, table = examples.schema, examples.table
    found: list[tuple[str, np.ndarray, list[float]]] = []
    for name, values in zip(schema.targets, examples.targets, strict=True):
        distinct, counts = _distinct(values[rows])
        marks: list[float] = []
        for find in (_markers, _penalties, partial(_far_off, columns=len(schema.targets))):
            if more := find(distinct, counts):
                rest = ~np.isin(distinct, more)
                marks, distinct, counts = marks + more, distinct[rest], counts[rest]
        found.append((name, values, marks))
    for column, values in zip(schema.inputs, examples.inputs, strict=True):
        ends = (np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0))
        if column.kind == "number" and any(map(_looks_like_marker, ends)):
            found.append((column.name, values, _markers(*_distinct(values[rows]))))
    if not (found := [entry for entry in found if entry[2]]):
        return []
    hit = np.logical_or.reduce([np.isin(values[rows], wild) for _, values, wild in found])
    marks = list(dict.fromkeys(value for *_, wild in found for value in wild))
    texts = [number_text(value) for value in marks]
    one = len(texts) == 1
    return [
        f"The value{'' if one else 's'} {_some(texts)} in {listed([name for name, *_ in found], most=3)} "
        f"{'lies' if one else 'lie'} far from all others, in row{'s' if hit.sum() > 1 else ''} "
        f"{_some(table.row_numbers[rows[hit]].tolist())} of {table.origin}. "
        f"If such a value marks a failed run, {advice.mark_missing(marks[:_MOST_WILD])} to skip it."
    ]


def far_values(values: np.ndarray) -> list[float]:
    """The customary markers among the values, and the one or two that lie orders of magnitude away.

    It suits the runs of a search, which gather so closely that `_far_off` would name the first ones.
    """
    distinct, counts = _distinct(values)
    if len(distinct) < _FEWEST_OF_A_SEARCH:
        return []
    distances = abs(distinct - np.median(distinct))
    order = np.argsort(-distances)[: min(2, len(distinct) // 3) + 1]
    gaps = np.flatnonzero(distances[order[:-1]] > _ORDERS_AWAY * distances[order[1:]])
    far = distinct[order[: gaps[-1] + 1]].tolist() if len(gaps) else []
    return sorted({*far, *_markers(distinct, counts)})


def _distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.unique(values[np.isfinite(values)], return_counts=True)


def _looks_like_marker(value: float) -> bool:
    return abs(value) >= _HUGE or bool(_NINES.fullmatch(f"{value:.7g}" if value % 1 else f"{value:.0f}"))


def _markers(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    """The customary markers at either end of the ascending values, if the others give them away."""
    low, high = 0, len(distinct)
    while low < min(high, _MOST_WILD) and distinct[low] < 0 and _looks_like_marker(distinct[low]):
        low += 1
    while high > max(low, len(distinct) - _MOST_WILD) and _looks_like_marker(distinct[high - 1]):
        high -= 1
    rest = distinct[low:high]
    if len(rest) < 2:
        return []
    marks = []
    for index in [*range(low), *range(high, len(distinct))]:
        value = float(distinct[index])
        gap = max(rest[0] - value, value - rest[-1])
        if abs(value) >= _HUGE:
            is_marker = abs(value) / 1e6 > np.abs(rest[[0, -1]]).max()
        elif value < 0 <= rest[0]:
            is_marker = True
        else:
            # A few levels, such as 1, 10 and 999, may well be meant.
            scattered = len(rest) >= _FEWEST_OTHERS
            stands_out = counts[index] > 2 and counts[low:high].sum() < 1.1 * len(rest)
            is_marker = gap > (rest[-1] - rest[0]) * (1 if scattered else 100) or (scattered and stands_out)
        if is_marker:
            marks.append(value)
    return marks


def _penalties(distinct: np.ndarray, counts: np.ndarray) -> list[float]:
    """The values at either end that fill many rows, and lie far from every other value."""
    if len(distinct) <= _FEWEST_OTHERS or counts[[0, -1]].max() < _PENALTY_REPEATS:
        return []
    ordinary = np.flatnonzero(counts < _PENALTY_REPEATS * np.median(counts))
    low, high = min(ordinary[0], _MOST_WILD), max(ordinary[-1], len(distinct) - 1 - _MOST_WILD)
    if high - low + 1 < _FEWEST_OTHERS:
        return []
    halves = distinct / 2
    steps = np.diff(halves, prepend=-np.inf, append=np.inf)
    return distinct[np.minimum(steps[:-1], steps[1:]) / _PENALTY_GAP > halves[high] - halves[low]].tolist()


def _far_off(distinct: np.ndarray, counts: np.ndarray, columns: int) -> list[float]:
    """The few values beyond a gap that even the column's own tail does not explain.

    If the distances d_1 > d_2 > ... from the median have a power-law tail, the i log(d_i / d_i+1) are
    exponential with one mean (Hill's estimator), so heavy tails raise the bar by themselves.
    """
    if len(distinct) <= _FEWEST_OTHERS:
        return []
    distances = np.abs(distinct / 2 - distinct[len(distinct) // 2] / 2)
    size = min(_MOST_WILD + _TAIL + 1, 2 * len(distinct) // 3)
    furthest = np.argpartition(-distances, size)[:size]
    furthest = furthest[np.argsort(-distances[furthest])]
    steps = -np.diff(np.log(np.maximum(distances[furthest], np.finfo(float).tiny)))
    for wild in range(min(_MOST_WILD, len(distinct) // _FEWEST_OTHERS), 0, -1):
        # Several values in many rows are a second regime, unless each of them is a penalty.
        if wild > 1 and counts[furthest[:wild]].sum() > 2 * _MOST_WILD:
            continue
        far = _FAR_REPEATED if counts[furthest[:wild]].min() > 1 else _FAR_ALONE
        if steps[wild - 1] > np.log(far):
            tail = steps[wild:][:_TAIL]
            spread = tail @ np.arange(1, len(tail) + 1)
            if steps[wild - 1] > spread * ((columns / _FALSE_ALARMS) ** (1 / len(tail)) - 1):
                return distinct[furthest[:wild]].tolist()
    return []


def _some(items: Sequence[object], most: int = 8) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
