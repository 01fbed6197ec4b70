"""The functions over which a yield or an index is computed: the model's draws, and some that doubt it.

With few rows for each input, the kernel may have missed an input. So a share of the draws take their error
from waves along one or two inputs instead. That error has the model's variance, and the same noise is added.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from vkoga2l.heuristics import Heuristic
from vkoga2l.model.draws import EncodedRows, NoiseDraws, by_blocks, chunks_of_draws
from vkoga2l.model.predictive import Predictive
from vkoga2l.numerics.coverage import with_tails

_MOST_TARGETS = 512
# Up to this many rows for each input, this share of the draws are waves. It then falls with the rows squared.
_FEW_ROWS, _LARGEST_SHARE = 15, 0.5
_WAVES = 2
# The deviation of a wave's frequency, in radians for one standard deviation of an input.
_FREQUENCY = 1.5


def target_blocks(predictive: Predictive, numbers: Sequence[int]) -> Iterator[tuple[Predictive, list[int]]]:
    """The distribution in parts that are small enough to draw from, each with its share of the `numbers`."""
    for targets in torch.arange(len(numbers), device="cpu").split(_MOST_TARGETS):
        yield predictive.only(targets), [numbers[target] for target in targets.tolist()]


def scenarios(
    predictive: Predictive,
    trained_rows: int,
    x: EncodedRows,
    count: int,
    seed: int,
    numbers: Sequence[int] = (),
    is_noisy: bool = True,
) -> Iterator[Tensor]:
    """Chunks (draws, rows, q) of standardized targets, as from `Predictive.draws`."""
    numbers, inputs = (
        numbers or range(predictive.target_count),
        len(predictive.predictor.leading().scaling.shift),
    )
    wavy = int(count * _LARGEST_SHARE * min(1, _FEW_ROWS * inputs / trained_rows) ** 2)
    if wavy and not Heuristic.WAVES.is_on:
        wavy = 0
    yield from predictive.draws(x, count - wavy, seed, numbers, is_noisy)
    if wavy:
        yield from _waves(predictive, x, wavy, seed, numbers, is_noisy)


def _waves(
    predictive: Predictive, x: EncodedRows, count: int, seed: int, numbers: Sequence[int], is_noisy: bool
) -> Iterator[Tensor]:
    scaling = predictive.predictor.leading().scaling
    frequencies = _frequencies(count, len(scaling.shift), seed)

    def facts(block: Tensor) -> list[Tensor]:
        mean, variance, noise, _ = predictive.moments(block)
        return [
            mean,
            variance.sqrt(),
            noise.sqrt(),
            (frequencies @ scaling(block).float().T).permute(2, 0, 1),
        ]

    mean, deviations, noise_deviations, angles = by_blocks(facts, x)
    shape = count, 2 * _WAVES
    normal = [
        np.random.default_rng([seed, number, 1]).standard_normal(shape, np.float32) for number in numbers
    ]
    amplitudes = torch.from_numpy(np.stack(normal, 1)) / _WAVES**0.5
    noise = NoiseDraws(predictive.predictor, count, seed + 1, numbers)
    for draws in chunks_of_draws(count, mean.numel()):
        z = amplitudes[draws] @ torch.cat([angles[draws].cos(), angles[draws].sin()], 1)
        values = with_tails(z, noise.tails).double().mul_(deviations).add_(mean)
        yield (noise.added_to(values, draws, noise_deviations) if is_noisy else values).mT


def _frequencies(count: int, inputs: int, seed: int) -> Tensor:
    """(draws, waves, inputs)"""
    generator = np.random.default_rng([seed, 2**32])
    frequencies, shape = np.zeros((count, _WAVES, inputs), np.float32), (count, _WAVES, 1)
    for chance in (1.0, 0.5):
        values = _FREQUENCY * generator.normal(size=shape) * (generator.random(shape) < chance)
        frequencies += values * (generator.integers(inputs, size=shape) == np.arange(inputs))
    return torch.from_numpy(frequencies)
