"""The chance of meeting limits under a distribution of the inputs, draw by draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from vkoga2l.decisions.conditions import Conditions
from vkoga2l.decisions.draws import FunctionDraws
from vkoga2l.decisions.goal import Goal
from vkoga2l.decisions.space import Space
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.distributions import BLOCKS, JointDistribution

# Where few samples miss the limits, this many are added: the nearest to missing of a much larger pool.
# The pool is as large as this many kernel evaluations allow.
_TAIL_ROWS, _LARGEST_POOL, _POOL_BUDGET = 4096, 2**19, 2**28


@dataclass(frozen=True)
class Sample:
    """Weighted samples of the inputs. The weights sum to about one."""

    values: np.ndarray  # (rows, inputs)
    x: Tensor  # (rows, d), encoded.
    weights: np.ndarray
    blocks: np.ndarray  # The number of each row's block.

    @classmethod
    def of(cls, distribution: JointDistribution, space: Space, block_rows: int, seed: int) -> "Sample":
        """Equally weighted rows, block after block."""
        values = space.settled(np.vstack([distribution.block(n, block_rows, [seed]) for n in range(BLOCKS)]))
        weights = np.full(len(values), 1 / len(values))
        return cls(values, space.encoded(values), weights, np.arange(BLOCKS).repeat(block_rows))


@dataclass(frozen=True)
class Yield:
    """The limits of `aims`, judged on a sample. A run that fails meets none."""

    saved: SavedModel
    aims: Aims
    conditions: Conditions
    goal: Goal | None  # None if no limit is judged by a target's prediction.
    sample: Sample

    @classmethod
    def of(
        cls, saved: SavedModel, aims: Aims, distribution: JointDistribution, sample: Sample, seed: int
    ) -> "Yield":
        """With more samples near the limits if they are rarely missed."""
        conditions = Conditions.of(saved, aims)
        if not conditions.other_aims.target_limits:
            return cls(saved, aims, conditions, None, sample)
        goal = Goal.of(saved, aims, sample.x)
        sample = _with_tail(sample, goal, distribution, Space.of(saved, None), seed)
        return cls(saved, aims, conditions, goal, sample)

    @property
    def texts(self) -> list[str]:
        """Each limit once, as the user wrote it."""
        return list(
            dict.fromkeys(limit.text for limit in (*self.aims.target_limits, *self.aims.input_limits))
        )

    @cached_property
    def keeps_input_limits(self) -> Tensor:
        """(rows, limits on inputs)"""
        kept = [limit.holds(self.sample.values.T) for limit in self.aims.input_limits]
        return torch.from_numpy(np.array(kept, dtype=bool).reshape(len(kept), len(self.sample.x)).T)

    def margins(self, x: Tensor) -> dict[str, Tensor]:
        """For each limit on targets by its text, how far encoded rows are on its safe side, (rows,)."""
        found: dict[str, Tensor] = {}
        if self.goal is not None:
            for limit, excess in zip(self.goal.aims.target_limits, self.goal.values(x).T, strict=True):
                found.setdefault(limit.text, -excess)
        for condition in self.conditions.each:
            if condition.value is not None:
                found.setdefault(condition.limits[0].text, condition.model.margin(x))
        return found

    def chances(self, draws: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The chances (draws, 1 + limits) of meeting all limits and each one, and their sampling errors."""
        sample, places = self.sample, {text: place for place, text in enumerate(self.texts, 1)}
        weights = torch.from_numpy(sample.weights * (sample.blocks == np.arange(BLOCKS)[:, None])).float()
        aims, conditions = self.conditions.other_aims, self.conditions.each
        # A text may hold several limits. Place 0 is for all limits together.
        homes = [places[limit.text] for limit in (*aims.target_limits, *aims.input_limits)]
        needing = [[0, *{places[limit.text] for limit in condition.limits}] for condition in conditions]
        successes = [self._successes(number, draws, seed) for number in range(len(conditions))]
        misses = np.empty((draws, 1 + len(places), BLOCKS))
        for found, on_targets in zip(misses, self._meets_target_limits(draws, seed), strict=True):
            is_missed = np.zeros((len(found), len(sample.x)), dtype=bool)
            for home, met in zip(
                homes, [*on_targets.numpy().T, *self.keeps_input_limits.numpy().T], strict=True
            ):
                is_missed[home] |= ~met
            is_missed[0] = is_missed.any(0)
            missed = torch.from_numpy(is_missed).float()
            for rows, success in zip(needing, successes, strict=True):
                missed[rows] = 1 - (1 - missed[rows]) * next(success)
            # Summing the misses keeps a rare one exact, although the weights only nearly sum to one.
            found[:] = (missed @ weights.T).numpy()
        errors = BLOCKS**0.5 * misses.mean(0).std(1, ddof=1)
        return (1 - misses.sum(2)).clip(0, 1), errors

    def _meets_target_limits(self, draws: int, seed: int) -> Iterator[Tensor]:
        """(rows, limits) for each draw."""
        x = self.sample.x
        if self.goal is None:
            yield from x.new_ones(draws, len(x), 0, dtype=torch.bool)
            return
        for chunk in FunctionDraws(self.goal.predictor, self.saved.rows, draws, seed).at(x):
            yield from self.goal.columns(x, chunk) <= 0

    def _successes(self, number: int, draws: int, seed: int) -> Iterator[Tensor]:
        """(rows,) for each draw of a condition's latent process: the chance that the condition holds."""
        model, numbers = self.conditions.each[number].model, [len(self.saved.schema.targets) + number]
        latent = FunctionDraws(model.latent, self.saved.rows, draws, seed, numbers)
        for chunk in latent.at(self.sample.x, is_noisy=False):
            yield from model.chance_at(chunk[:, :, 0]).float()


def _with_tail(
    sample: Sample, goal: Goal, distribution: JointDistribution, space: Space, seed: int
) -> Sample:
    """A stratified sample, whose rows that come nearest to missing a limit are from a larger pool."""
    terms = sum(part.kernel_terms for submodel in goal.predictor.submodels for part in submodel.parts)
    pool = min(_LARGEST_POOL, 2 ** int(np.log2(_POOL_BUDGET / (terms + 30 * sample.x.shape[1]))))
    excesses = goal.values(sample.x).amax(1).numpy()
    if pool < 4 * len(sample.x) or (excesses > 0).mean() > _TAIL_ROWS / pool:
        return sample
    kept = []
    for number in range(BLOCKS):
        values = space.settled(distribution.block(number, pool // BLOCKS, [seed, 1]))
        found = goal.values(space.encoded(values)).amax(1).numpy()
        worst = found.argsort()[-_TAIL_ROWS:]
        kept.append((values[worst], found[worst], np.full(len(worst), number)))
    values, found, blocks = map(np.concatenate, zip(*kept, strict=True))
    threshold = np.sort(found)[-_TAIL_ROWS]
    is_tail, is_bulk = found > threshold, excesses <= threshold
    values = np.vstack([sample.values[is_bulk], values[is_tail]])
    weights = np.concatenate([sample.weights[is_bulk], np.full(is_tail.sum(), 1 / pool)])
    return Sample(
        values, space.encoded(values), weights, np.concatenate([sample.blocks[is_bulk], blocks[is_tail]])
    )
