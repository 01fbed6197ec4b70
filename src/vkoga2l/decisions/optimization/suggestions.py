"""The runs to make next, with or without a goal, and with or without candidates."""

from dataclasses import dataclass

import numpy as np
import torch

from vkoga2l.decisions.conditions import Conditions
from vkoga2l.decisions.goal import Goal
from vkoga2l.decisions.optimization.batch import KrigingBeliever, acquisition_for, likely_to_succeed
from vkoga2l.decisions.optimization.p_greedy import p_greedy_picks
from vkoga2l.decisions.search import POOL
from vkoga2l.decisions.space import Space
from vkoga2l.errors import InputError
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.success import chance_of
from vkoga2l.numerics.greedy import Progress
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.ranges import Bounds, as_columns
from vkoga2l.problem.space_filling import check_whole, space_filling

_MOST_WITHOUT_CANDIDATES = 10_000


@dataclass
class Suggestions:
    """Chooses `count` runs to make next. `known` and the candidates are encoded, (rows, d)."""

    saved: SavedModel
    count: int
    known: np.ndarray
    aims: Aims
    bounds: Bounds
    seed: int
    progress: Progress | None = None  # Is told the number of picks towards a goal so far.

    def __post_init__(self) -> None:
        check_whole("n", self.count, 1)
        check_whole("the seed", self.seed, 0)
        self._space = Space.for_search(self.saved, self.bounds, self.aims.input_limits)
        self._success = Conditions.of(self.saved, self.aims).results

    def among(self, candidates: np.ndarray) -> np.ndarray:
        """The indices of the chosen candidates, best first."""
        allowed, believer = np.flatnonzero(self._space.allows(candidates)), self._believer()
        if believer:
            return allowed[believer.among(candidates[allowed], self.count, self._report)]
        pool = self._space.at(self._space.limits.pool(POOL, self.seed))
        allowed = allowed[
            likely_to_succeed(self._success, torch.from_numpy(candidates[allowed]), pool).numpy()
        ]
        return allowed[p_greedy_picks(self.saved.predictive, candidates[allowed], self.known, self.count)]

    def anywhere(self) -> dict[str, np.ndarray]:
        """A table of inputs, best first."""
        return as_columns(self._space.ranges, self.values())

    def values(self) -> np.ndarray:
        """The same as numbers, (rows, inputs)."""
        check_whole("without candidates, n", self.count, 1, _MOST_WITHOUT_CANDIDATES)
        ranges = self._space.ranges
        if believer := self._believer():
            # The turns go on from one call to the next, so that single picks explore too.
            first_turn = len(self.known) if self.count == 1 else 0
            for turn in range(first_turn, first_turn + self.count):
                if not len(x := believer.pick(acquisition_for(turn))):
                    break
                believer.believe(x)
                self._report(len(believer.pending))
            return self._space.decoded(believer.pending.numpy())
        limits = self._space.limits
        pool = self._space.settled(
            limits.rows_at(limits.pool(2 * max(POOL, self.count), [self.seed, len(self.known)]))
        )
        rows = pool[self.among(self._space.encoded(pool).numpy())]
        if len(rows) < self.count:
            # A smooth model soon has no variance left to go by, so the rest fill space.
            taken = np.vstack([self._space.decoded(self.known), rows])
            more = space_filling(ranges, self.count - len(rows), self.seed, taken, limits.limits)
            rows = np.vstack([rows, self._space.settled(more)])
        return rows

    def outlook(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """What to expect of encoded picks: each target's prediction and deviation, and the chances."""
        rows, predictor, names = torch.from_numpy(x), self.saved.predictor, self.saved.schema.targets
        columns = {
            f"{name}_predicted": column for name, column in zip(names, predictor.mean(rows).T, strict=True)
        }
        columns |= {
            f"{name}_std": column
            for name, column in zip(names, self.saved.predictive.std(rows).T, strict=True)
        }
        success = chance_of(self._success, rows)
        chance = self._goal().chance(rows) if self.aims.objectives and len(x) else success
        return {
            name: column.numpy()
            for name, column in (columns | {"success_chance": success, "chance": chance}).items()
        }

    def _goal(self) -> Goal:
        return Goal.of(self.saved, self.aims, self._space.at(self._space.limits.pool(256, self.seed)))

    def _believer(self) -> KrigingBeliever | None:
        if not self.aims.objectives:
            if self.aims.target_limits:
                raise InputError(
                    "limits need a target to minimize or to maximize, unless they are on inputs alone"
                )
            return None
        return KrigingBeliever.of(self._space, self._goal(), self.known, 0, self.seed)

    def _report(self, picks: int) -> None:
        if self.progress:
            self.progress(picks)
