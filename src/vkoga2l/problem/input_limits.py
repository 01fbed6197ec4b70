"""Limits on the inputs alone. They need no model, so they hold exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import qmc

from vkoga2l.errors import InputError
from vkoga2l.problem.aims import Limit
from vkoga2l.problem.ranges import Range, shortened, values_at
from vkoga2l.wording import listed

# In places: how far inside an inequality is aimed at, what counts as rounding, and a finite difference.
_MARGIN, _ROUNDING, _STEP = 1e-9, 1e-13, 1e-6
_MOST_STEPS = 40
# So many more points are drawn than are wanted, to keep those that meet the limits as they are.
_SURPLUS = 8


def spread_places(inputs: int, least: int, seed: int | Sequence[int]) -> np.ndarray:
    """Scrambled Sobol points in the unit cube."""
    return qmc.Sobol(inputs, rng=np.random.default_rng(seed)).random_base2((least - 1).bit_length())


@dataclass(frozen=True)
class InputLimits:
    """The part of the `ranges` that meets the `limits`. A place is a point of the unit cube."""

    ranges: tuple[Range, ...]
    limits: tuple[Limit, ...] = ()

    @cached_property
    def is_equality(self) -> np.ndarray:
        """(limits,)"""
        return np.array([limit.is_equality for limit in self.limits], dtype=bool)

    def excesses(self, places: np.ndarray, rounded: bool = True) -> np.ndarray:
        """(rows, limits): by how much each is missed, as about a distance in places. NaN counts as far."""
        return np.nan_to_num(self._raw(values_at(self.ranges, places, rounded)) / self._slopes, nan=1e9).clip(
            -1e9, 1e9
        )

    def hold(self, values: np.ndarray) -> np.ndarray:
        """(rows,): whether rows of a table (rows, inputs) meet them all. Equalities may be rounded."""
        return np.all(
            [np.ones(len(values), dtype=bool), *(limit.holds(values.T) for limit in self.limits)], 0
        )

    def projected(self, places: np.ndarray, rounded: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Places nearby that meet the limits, by Gauss-Newton steps, and whether each was found."""
        if not self.limits:
            return places, np.ones(len(places), dtype=bool)
        is_number = np.array([bound.count == np.inf for bound in self.ranges])
        is_whole = np.array([bound.whole and bound.count > 1 for bound in self.ranges])
        if is_whole.any():
            places = self._moved(places, is_number | is_whole, False)
        places = self._moved(places, is_number, rounded) if rounded or not is_whole.any() else places
        return places, self._misses(self.excesses(places, rounded)).max(1) <= _ROUNDING

    def pool(self, least: int, seed: int | Sequence[int]) -> np.ndarray:
        """Places that meet the limits, spread evenly if enough of them do so by chance."""
        if not self.limits:
            return spread_places(len(self.ranges), least, seed)
        drawn = spread_places(len(self.ranges), _SURPLUS * least, seed)
        equalities = InputLimits(self.ranges, tuple(limit for limit in self.limits if limit.is_equality))
        places, _ = equalities.projected(drawn)
        is_inside = (self._misses(self.excesses(places)).max(1) <= _ROUNDING) & (places % 1 > 0).all(1)
        if is_inside.sum() >= least / _SURPLUS:
            return places[is_inside][:least]
        moved, is_found = self.projected(drawn[:least])
        if not len(places := np.vstack([places[is_inside], moved[is_found]])):
            texts = listed(dict.fromkeys(limit.text for limit in self.limits))
            raise InputError(
                f"found no inputs within the ranges that meet {texts}; widen the ranges or the limits"
            )
        # Those that were moved lie on the edges, so points between them join in.
        generator = np.random.default_rng(seed)
        shares = generator.dirichlet(np.ones(3), len(places))
        between, is_found = self.projected(
            (shares[:, :, None] * places[generator.integers(len(places), size=shares.shape)]).sum(1)
        )
        return generator.permutation(np.vstack([places, between[is_found]]))[:least]

    def rows_at(self, places: np.ndarray) -> np.ndarray:
        """The values (rows, inputs) for a table: with few digits, unless that would break a limit."""
        values = values_at(self.ranges, places)
        short = shortened(self.ranges, values)
        if not self.limits:
            return short
        return np.where((self._misses(self._raw(short)) <= 0).all(1, keepdims=True), short, values)

    def _raw(self, values: np.ndarray) -> np.ndarray:
        return np.column_stack([values[:, :0], *(limit.excess(values.T) for limit in self.limits)])

    def _misses(self, excesses: np.ndarray) -> np.ndarray:
        return np.where(self.is_equality, abs(excesses), excesses)

    @cached_property
    def _slopes(self) -> np.ndarray:
        """(limits,): how much each excess typically changes across the cube, or its size if that is more."""
        values = values_at(self.ranges, spread_places(len(self.ranges), 64, 0))
        sides = [abs(limit.smaller(values.T)) + np.zeros(64) for limit in self.limits]
        raw = np.ma.masked_invalid(self._raw(values))
        sizes = np.ma.median(np.ma.masked_invalid(np.column_stack([values[:, :0], *sides])), 0)
        slopes = np.ma.maximum(4 * np.ma.median(abs(raw - np.ma.median(raw, 0)), 0), 0.1 * sizes).filled(1)
        return np.where(slopes > 0, slopes, 1)

    def _moved(self, places: np.ndarray, is_free: np.ndarray, rounded: bool) -> np.ndarray:
        places, rows = places.copy(), np.arange(len(places))
        tolerances = np.where(self.is_equality.any(), _ROUNDING / 10, 0.0)
        for _ in range(_MOST_STEPS * is_free.any()):
            excesses = self.excesses(places[rows], rounded)
            is_missed = self._misses(excesses) > tolerances
            is_left = is_missed.any(1)
            if not len(rows := rows[is_left]):
                break
            excesses, is_missed, here = excesses[is_left], is_missed[is_left], places[rows]
            # While one inequality is mended, those that only just hold must go on holding.
            is_tight = (excesses > -2 * _MARGIN) & (is_missed & ~self.is_equality).any(1, keepdims=True)
            is_active = self.is_equality | is_tight
            wanted = -(excesses + _MARGIN * ~self.is_equality) * is_active
            slopes = self.jacobian(here, is_free, rounded) * is_active[:, :, None]
            step = (np.linalg.pinv(slopes) @ wanted[:, :, None])[:, :, 0]
            is_blocked = ((here <= 0) & (step < 0)) | ((here >= 1) & (step > 0))
            if is_blocked.any():
                step = (np.linalg.pinv(slopes * ~is_blocked[:, None]) @ wanted[:, :, None])[:, :, 0]
            places[rows] = (here + step).clip(0, 1)
        return places

    def jacobian(self, places: np.ndarray, is_free: np.ndarray, rounded: bool) -> np.ndarray:
        """(rows, limits, inputs), with zeros for the inputs that may not move."""
        slopes, here = (
            np.zeros((len(places), len(self.limits), len(self.ranges))),
            self.excesses(places, rounded),
        )
        for column in set(np.flatnonzero(is_free)) & set().union(
            *(limit.excess.columns for limit in self.limits)
        ):
            moved, steps = places.copy(), np.where(places[:, column] > 0.5, -_STEP, _STEP)
            moved[:, column] += steps
            slopes[:, :, column] = (self.excesses(moved, rounded) - here) / steps[:, None]
        return slopes
