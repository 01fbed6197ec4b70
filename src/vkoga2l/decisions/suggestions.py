"""The runs to make next, with or without a goal, and with or without candidates."""

from dataclasses import dataclass

import numpy as np

from vkoga2l.data.designs import check_whole, design, spread_values
from vkoga2l.data.ranges import as_columns, shortened
from vkoga2l.decisions.goal import Goal, Limits, Target
from vkoga2l.decisions.improvement import KrigingBeliever
from vkoga2l.decisions.p_greedy import p_greedy_picks
from vkoga2l.decisions.search import POOL
from vkoga2l.decisions.space import Bounds, Space
from vkoga2l.errors import InputError
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.numerics.greedy import Progress

_MOST_WITHOUT_CANDIDATES = 10_000


@dataclass
class Suggestions:
    """Chooses `count` runs to make next. `known` and the candidates are encoded, (rows, d)."""

    saved: SavedModel
    count: int
    known: np.ndarray
    minimize: Target
    maximize: Target
    subject_to: Limits
    bounds: Bounds
    seed: int
    progress: Progress | None = None  # Is told the number of picks towards a goal so far.

    def __post_init__(self) -> None:
        check_whole("n", self.count, 1)
        check_whole("the seed", self.seed, 0)
        self._space = Space.for_search(self.saved, self.bounds)

    def among(self, candidates: np.ndarray) -> np.ndarray:
        """The indices of the chosen candidates, best first."""
        allowed, believer = np.flatnonzero(self._space.allows(candidates)), self._believer()
        if believer:
            return allowed[believer.among(candidates[allowed])]
        return allowed[p_greedy_picks(self.saved.predictor, candidates[allowed], self.known, self.count)]

    def anywhere(self) -> dict[str, np.ndarray]:
        """A table of inputs, best first."""
        check_whole("without candidates, n", self.count, 1, _MOST_WITHOUT_CANDIDATES)
        ranges = self._space.ranges
        if believer := self._believer():
            return as_columns(ranges, believer.anywhere())
        pool = shortened(
            ranges, spread_values(ranges, 2 * max(POOL, self.count), [self.seed, len(self.known)])
        )
        rows = pool[self.among(self._space.encoded(pool).numpy())]
        if len(rows) < self.count:
            # A smooth model soon has no variance left to go by, so the rest fill space.
            taken = np.vstack([self._space.decoded(self.known), rows])
            rows = np.vstack([rows, design(ranges, self.count - len(rows), self.seed, taken)])
        return as_columns(ranges, rows)

    def _believer(self) -> KrigingBeliever | None:
        if self.minimize is None and self.maximize is None:
            if self.subject_to:
                raise InputError("limits need a target to minimize or to maximize")
            return None
        sample = self._space.encoded(spread_values(self._space.ranges, 256, self.seed))
        goal = Goal.of(self.saved, self.minimize, self.maximize, self.subject_to, sample)
        return KrigingBeliever(self._space, goal, self.known, self.count, self.seed, self.progress)
