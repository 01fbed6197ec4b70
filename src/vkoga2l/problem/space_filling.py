"""Space-filling tables of inputs: a first one, or more rows for one that exists."""

import math
from collections.abc import Sequence
from numbers import Integral

import numpy as np
from scipy.stats import qmc

from vkoga2l.errors import InputError
from vkoga2l.problem.aims import Limit
from vkoga2l.problem.input_limits import InputLimits
from vkoga2l.problem.ranges import Range, places_of, shortened, values_at

MOST_ROWS = 1_000_000
# Beyond this many rows, Sobol's points are as even as a search would make them.
_MOST_SEARCHED = 1000
_MOST_COMPARED = 5000
_POOL = 4096


def space_filling(
    ranges: Sequence[Range],
    count: int,
    seed: int,
    known: np.ndarray | None = None,
    limits: Sequence[Limit] = (),
) -> np.ndarray:
    """(rows, inputs) within the `limits`, without repeats or `known` rows. They may be fewer than `count`."""
    check_whole("n", count, 1, MOST_ROWS)
    check_whole("the seed", seed, 0)
    if known is None and count <= _MOST_SEARCHED and not limits:
        cube = qmc.LatinHypercube(len(ranges), optimization="random-cd", rng=seed).random(count)
        rows = shortened(ranges, values_at(ranges, cube))
        rows = rows[new_rows(rows, rows[:0])]
        return (
            rows
            if len(rows) == count
            else np.vstack([rows, space_filling(ranges, count - len(rows), seed, rows)])
        )
    known, allowed = (
        np.empty((0, len(ranges))) if known is None else known,
        InputLimits(tuple(ranges), tuple(limits)),
    )
    # With the number of known rows in the seed, no extension draws the points of the one before.
    pool = allowed.rows_at(allowed.pool(max(_POOL, (8 if limits else 2) * count), [seed, len(known)]))
    pool = pool[new_rows(pool, known)]
    if count > _MOST_SEARCHED:
        return pool[:count]
    return pool[_filling(ranges, pool, known[:: len(known) // _MOST_COMPARED + 1], count, bool(limits))]


def new_rows(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Indices of the rows that are neither known nor a repeat."""
    first = np.unique(np.concatenate([known, rows]), axis=0, return_index=True)[1]
    return np.sort(first[first >= len(known)]) - len(known)


def check_whole(name: str, value: int, least: int, most: float = math.inf) -> None:
    if not isinstance(value, Integral) or not least <= value <= most:
        limit = "" if most == math.inf else f" and at most {most:,}"
        raise InputError(f"{name} must be a whole number of at least {least}{limit}, not {value!r}")


def _filling(
    ranges: Sequence[Range], pool: np.ndarray, known: np.ndarray, count: int, is_limited: bool
) -> list[int]:
    """Each pick adds least to the wrap-around discrepancy, which has no liking for corners."""
    places, crowding, picks = places_of(ranges, pool), np.zeros(len(pool)), []

    def nearness(place: np.ndarray) -> np.ndarray:
        gaps = abs(places - place)
        return (1 - gaps * (1 - gaps) / 1.5).prod(1)

    # Within limits, a place at their edge has fewer neighbours. Without this, the picks would gather there.
    typical = np.mean([nearness(place) for place in places[:256]], 0) if is_limited and len(pool) else 0
    crowding -= typical
    for place in places_of(ranges, known).clip(0, 1):
        crowding += nearness(place) - typical
    for _ in range(min(count, len(pool))):
        picks.append(int(crowding.argmin()))
        crowding += nearness(places[picks[-1]]) - typical
        crowding[picks[-1]] = np.inf
    return picks
