"""What matters to a model: the directions that A stretches, and a ranking of the inputs."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from vkoga2l.model.network import Network
from vkoga2l.model.record import Record
from vkoga2l.numerics.spectrum import Spectrum


@dataclass(frozen=True)
class Inspection:
    singular_values: np.ndarray  # Of A, descending.
    directions: list[dict[str, float]]  # A unit vector for each singular value, by scaled input.
    cumulative_power: np.ndarray
    effective_dimension: float
    ranking: dict[str, float]  # Each input column's share of the effect, largest first.


def inspect(record: Record) -> Inspection:
    spectrum, names = Spectrum.of(record.network.embedding.matrix), record.schema.feature_names
    shares = zip((column.name for column in record.schema.inputs), record.importance.tolist(), strict=True)
    return Inspection(
        spectrum.singular_values.numpy(),
        [dict(zip(names, direction, strict=True)) for direction in spectrum.directions.tolist()],
        spectrum.cumulative_power.numpy(),
        spectrum.effective_dimension,
        dict(sorted(shares, key=lambda share: -share[1])),
    )


def importance(network: Network, x: Tensor, spans: list[slice]) -> Tensor:
    """How much predictions on shuffled rows `x` change when one column is taken from the next row.

    This estimates Sobol's total effects. They are scaled to sum to one, and averaged over the outputs.
    """
    warped, projection = network.embedding.warped(network.scaling(x)), network.embedding.projection
    z, swap = warped @ projection, warped.roll(1, 0) - warped
    base = network.translates.combine(z, network.coefficients)
    changed = (
        network.translates.combine(z + swap[:, s] @ projection[s], network.coefficients) for s in spans
    )
    effects = torch.stack([(values - base).square().mean(0) for values in changed])
    return (effects / effects.sum(0).clamp(min=1e-300)).mean(1)


def describe_direction(direction: dict[str, float], most: int = 4) -> str:
    """Its largest terms, as in `+0.71 mach −0.70 angle`."""
    terms = sorted(direction.items(), key=lambda term: -abs(term[1]))
    large = [term for term in terms if abs(term[1]) >= 0.1 * abs(terms[0][1])]
    return " ".join(
        [*(f"{weight:+.2f} {name}" for name, weight in large[:most]), *["..."] * (len(large) > most)]
    )
