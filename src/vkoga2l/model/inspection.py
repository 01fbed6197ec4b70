"""What matters to a model: the directions that A stretches, and a ranking of the inputs."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from vkoga2l.model.predictor import Predictor
from vkoga2l.model.regions import region_sentences
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.numerics.spectrum import Spectrum
from vkoga2l.wording import counted

_MOST_DESCRIBED = 4
LINEARIZED = (
    "The first layer is a network, so A stands here for its linearization: "
    "the matrix that stretches each direction as much as the network does on average."
)


@dataclass(frozen=True)
class Inspection:
    """What a model has learned. The first four fields describe A of its leading part.

    For a first layer that is not linear, they describe the A that stretches the inputs alike on average.

    Attributes
    ----------
    singular_values : those of A, largest first.
    directions : a unit vector for each singular value, as a dict by the names of the scaled inputs.
    cumulative_power : the running sum of the singular values, as a share of their total.
    effective_dimension : about how many directions matter.
    ranking : each input's share of the effect on the predictions, largest first.
    regions : sentences on where the response bends sharply, and where it is noisy.
    """

    singular_values: np.ndarray
    directions: list[dict[str, float]]
    cumulative_power: np.ndarray
    effective_dimension: float
    ranking: dict[str, float]
    regions: tuple[str, ...] = ()


def inspect(saved: SavedModel, target: int | None = None) -> Inspection:
    """The spectrum of the leading A and the ranking of the inputs, for one target or the whole model."""
    spectrum = Spectrum.of(saved.predictor.leading(target).metric)
    names = saved.schema.feature_names
    described = range(len(saved.schema.targets))[:_MOST_DESCRIBED] if target is None else [target]
    return Inspection(
        spectrum.singular_values.numpy(),
        [dict(zip(names, direction, strict=True)) for direction in spectrum.directions.tolist()],
        spectrum.cumulative_power.numpy(),
        spectrum.effective_dimension,
        ranking(saved, target),
        tuple(sentence for one in described for sentence in region_sentences(saved, one)),
    )


def ranking(saved: SavedModel, target: int | None = None) -> dict[str, float]:
    """Each input's share of the effect, largest first, for one target or on average."""
    table = saved.importance
    effects = table.mean(0) if target is None or len(table) == 1 else table[target]
    shares = zip((column.name for column in saved.schema.inputs), effects.tolist(), strict=True)
    return dict(sorted(shares, key=lambda share: -share[1]))


def importance(predictor: Predictor, x: Tensor, spans: list[slice]) -> Tensor:
    """How much predictions on shuffled rows `x` change when one column is taken from the next row.

    This estimates Sobol's total effects, (targets, columns). Each target's are scaled to sum to one.
    """
    changes = x.new_zeros(len(predictor.noise), len(spans))
    seen = [(submodel, submodel.scaling(x)) for submodel in predictor.submodels]
    base = predictor.standardized(x)
    for column, span in enumerate(spans):
        total = -base
        for submodel, u in seen:
            swapped = torch.cat([u[:, : span.start], u[:, span].roll(1, 0), u[:, span.stop :]], 1)
            total.index_add_(1, submodel.targets, submodel.values_at(submodel.features(swapped)))
        changes[:, column] = total.square().mean(0)
    return changes / changes.sum(1, keepdim=True).clamp(min=1e-300)


def describe_kernel_terms(saved: SavedModel) -> str:
    """`, 240 kernel terms`, to follow the number of centers. It is empty if the two are equal."""
    return "" if saved.kernel_terms == saved.centers else f", {counted(saved.kernel_terms, 'kernel term')}"


def describe_direction(direction: dict[str, float], most: int = 4) -> str:
    """The largest terms of a direction, as in `+0.71 mach −0.70 angle`."""
    terms = sorted(direction.items(), key=lambda term: -abs(term[1]))
    large = [term for term in terms if abs(term[1]) >= 0.1 * abs(terms[0][1])]
    text = " ".join(f"{weight:+.2f} {name}" for name, weight in large[:most])
    return f"{text} ..." if len(large) > most else text
