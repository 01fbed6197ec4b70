"""The chance of meeting limits under a distribution of the inputs, draw by draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from vkoga2l.decisions.conditions import Conditions
from vkoga2l.decisions.goal import Goal
from vkoga2l.decisions.propagation.scenarios import scenarios
from vkoga2l.decisions.space import Space
from vkoga2l.model.predictive import Predictive
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.distributions import BLOCKS, JointDistribution

# Where few samples miss the limits, this many are added: the nearest to missing of a much larger pool.
# The pool is as large as this many kernel evaluations allow.
_TAIL_ROWS, _LARGEST_POOL, _POOL_BUDGET = 4096, 2**18, 2**28
_NOISE_ROWS = 512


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

    def margins(self, x: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
        """For each limit on targets by its text: how far encoded rows are on its safe side, (rows,).

        Each comes with the variance that the noise adds to it.
        """
        found: dict[str, tuple[Tensor, Tensor]] = {}
        if goal := self.goal:
            values, first = goal.values(x), x[:_NOISE_ROWS]
            (noisy,) = goal.predictive.draws(first, 1, 0)
            noises = (goal.columns(first, noisy[0]) - values[:_NOISE_ROWS]).square().mean(0)
            for limit, excess, noise in zip(goal.aims.target_limits, values.T, noises, strict=True):
                found.setdefault(limit.text, (-excess, noise))
        for condition in self.conditions.each:
            if condition.value is not None:
                found.setdefault(condition.limits[0].text, (condition.model.margin(x), x.new_zeros(())))
        return found

    def chances(self, draws: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The chances (draws, 1 + limits) of meeting all limits and each one, and their sampling errors."""
        sample, positions = self.sample, {text: number for number, text in enumerate(self.texts, 1)}
        weights = torch.from_numpy(sample.weights * (sample.blocks == np.arange(BLOCKS)[:, None])).float()
        aims, conditions = self.conditions.other_aims, self.conditions.each
        # A text may hold several limits. Position 0 is for all limits together.
        homes = [positions[limit.text] for limit in (*aims.target_limits, *aims.input_limits)]
        needing = [[0, *{positions[limit.text] for limit in condition.limits}] for condition in conditions]
        successes = [self._successes(number, draws, seed) for number in range(len(conditions))]
        misses = np.empty((draws, 1 + len(positions), BLOCKS))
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
        for chunk in scenarios(self.goal.predictive, self.saved.rows, x, draws, seed):
            yield from self.goal.columns(x, chunk) <= 0

    def _successes(self, number: int, draws: int, seed: int) -> Iterator[Tensor]:
        """(rows,) for each draw of a condition's latent process: the chance that the condition holds."""
        model, numbers = self.conditions.each[number].model, [len(self.saved.schema.targets) + number]
        latent, x = Predictive(model.latent), self.sample.x
        for chunk in scenarios(latent, self.saved.rows, x, draws, seed, numbers, is_noisy=False):
            yield from model.chance_at(chunk[:, :, 0]).float()


def _with_tail(
    sample: Sample, goal: Goal, distribution: JointDistribution, space: Space, seed: int
) -> Sample:
    """A stratified sample, whose rows that come nearest to missing a limit are from a larger, wider pool."""
    terms = sum(part.kernel_terms for one in goal.predictive.predictor.submodels for part in one.parts)
    pool = min(_LARGEST_POOL, 2 ** int(np.log2(_POOL_BUDGET / (terms + 30 * sample.x.shape[1]))))
    excesses = goal.values(sample.x).amax(1).numpy()
    if pool < 4 * len(sample.x) or (threshold := np.quantile(excesses, 1 - _TAIL_ROWS / pool)) > 0:
        return sample
    is_bulk, generator = excesses <= threshold, np.random.default_rng([seed, 3])
    kept = [(sample.values[is_bulk], sample.weights[is_bulk], sample.blocks[is_bulk])]
    for number in range(BLOCKS):
        values, ratios = distribution.widened_block(number, pool // BLOCKS, [seed, 1])
        values = space.settled(values)
        found = goal.values(space.encoded(values)).amax(1).numpy()
        tail = found.argsort()[(found <= threshold).sum() :]
        # Rows with nearly the same excess form a stratum, and one of them gets the weight of all.
        strata = [rows for rows in np.array_split(tail, _TAIL_ROWS // BLOCKS) if len(rows)]
        chosen = [rows[(ratios[rows] / generator.exponential(size=len(rows))).argmax()] for rows in strata]
        weights = np.array([ratios[rows].sum() for rows in strata]) / pool
        kept.append((values[chosen], weights, np.full(len(chosen), number)))
    values, weights, blocks = map(np.concatenate, zip(*kept, strict=True))
    return Sample(values, space.encoded(values), weights, blocks)
