"""From a data set to scaled, shuffled rows, of which this rank keeps its share."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from vkoga2l.data.dataset import Dataset
from vkoga2l.data.gaps_in_targets import are_too_many, filled_from_other_targets
from vkoga2l.data.schema import Schema
from vkoga2l.data.structure import Structure, find_structure
from vkoga2l.engine.memory import check_memory
from vkoga2l.engine.monitor import Monitor
from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.gradients.stage import GivenGradients
from vkoga2l.fitting.least_squares import Split
from vkoga2l.fitting.memory_needs import estimate
from vkoga2l.fitting.overview import Overview
from vkoga2l.fitting.transforms import Evidence
from vkoga2l.fitting.units import Units, fitted_units
from vkoga2l.fitting.validation import Plan, RowChoice, plan_for
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.numerics.pairwise import row_chunks
from vkoga2l.numerics.rows import ALONE, Rows
from vkoga2l.settings.fit import Settings

_SAMPLE_ROWS = 1024
# Up to this many designs, the error bars know each one.
_MOST_KNOWN_DESIGNS = 1000
# Squared errors in the target's units must be finite.
_LARGEST_TARGET = 1e140


@dataclass(frozen=True)
class Prepared:
    """`split` is on the runtime's device, and the rest on the CPU."""

    schema: Schema
    split: Split
    plan: Plan
    units: Units
    patterns: Tensor | None  # Labels the targets that lack the same rows.
    levels: dict[int, Tensor]  # Of the inputs that have few, unscaled.
    design_inputs: tuple[int, ...]
    designs: Tensor | None  # One unscaled row of each, if inputs tell them apart and they are not too many.
    low: Tensor
    high: Tensor
    sample: Tensor  # Some unscaled rows.
    gradients: GivenGradients | None
    base_values: Tensor | None  # A base model's, in the fit's units and the data set's order.


def prepare(
    dataset: Dataset,
    settings: Settings,
    runtime: Runtime,
    saved: SavedModel | None,
    base: SavedModel | None = None,
) -> Prepared:
    count, world, monitor = len(dataset.x), runtime.world, runtime.monitor
    if count < 4 * world.size and world.size > 1:
        raise InputError(
            f"{count} training rows are too few for {world.size} processes; lower trainer.devices"
        )
    if any((abs(y) > _LARGEST_TARGET).any() for y in (dataset.y, dataset.y_test)):
        raise InputError(f"a target exceeds {_LARGEST_TARGET:.0e}; remove that row, or change the units")
    ranks = 1 if dataset.is_share else world.size
    check_memory(estimate(count, dataset.x.shape[1], settings, ranks), runtime)

    order = np.random.default_rng([settings.seed, 2]).permutation(count)
    own_x, own_y, own_weights, groups, jacobian = (
        None if own is None else own[order]
        for own in (dataset.x, dataset.y, dataset.weights, dataset.groups, dataset.jacobian)
    )
    assert own_x is not None and own_y is not None
    seen = Overview.of(own_x, own_y, own_weights, world if dataset.is_share else ALONE)
    structure = find_structure(seen.x, dataset.schema, groups, finds_designs=not dataset.is_share)
    plan = plan_for(seen.total, structure.designs, settings, count)
    panel, gradients_seen = torch.from_numpy(seen.x), None if jacobian is None else torch.from_numpy(jacobian)
    evidence = Evidence(
        panel, torch.from_numpy(seen.y), _normalized(seen.weights, seen), gradients_seen, settings
    )
    units = fitted_units(evidence, dataset.schema, saved, base, runtime)
    for notice in structure.notices:
        monitor.notice(notice)

    (low, high), sample, designs = (
        panel.aminmax(dim=0),
        panel[:_SAMPLE_ROWS].clone(),
        _one_row_each(panel, structure),
    )
    x, y, patterns = (
        torch.from_numpy(own_x),
        units.transform.to_standard(torch.from_numpy(own_y)),
        seen.patterns,
    )
    for chunk in row_chunks(x, x.shape[1]):
        x[chunk] = units.scaling(x[chunk])
    if are_too_many(patterns):
        monitor.notice(
            f"Filled in {int(y.isnan().sum()):,} scattered gaps in the targets from the other targets."
        )
        y, patterns = torch.from_numpy(filled_from_other_targets(y.numpy())), None
    labels = (
        None if own is None else torch.from_numpy(own[:, None]).double()
        for own in (structure.designs, order + seen.start)
    )
    notes = _normalized(own_weights, seen), *labels

    def share(rows: RowChoice) -> Rows:
        own = (None if note is None else note[rows] for note in notes)
        return Rows.share_of(x[rows], y[rows], world, runtime.device, *own, is_share=dataset.is_share)

    split = Split(*map(share, plan.parts))
    levels = {column: torch.from_numpy(own) for column, own in structure.levels.items()}
    known = None if patterns is None else torch.from_numpy(patterns)
    gradients = _gradients(dataset, units, settings, monitor)
    base_values = None if base is None else _base_values(base.predictor, dataset, units)
    layout = known, levels, structure.design_inputs, designs
    return Prepared(dataset.schema, split, plan, units, *layout, low, high, sample, gradients, base_values)


def _gradients(dataset: Dataset, units: Units, settings: Settings, monitor: Monitor) -> GivenGradients | None:
    if dataset.jacobian is None:
        return None
    if settings.method == "paper":
        monitor.notice("method=paper fits values alone, so the gradients were not used.")
        return None
    x, y, jacobian = (torch.from_numpy(own) for own in (dataset.x, dataset.y, dataset.jacobian))
    stretch = (
        units.scaling.derivative(x)[:, None]
        * units.transform.slope(units.transform.to_standard(y))[:, :, None]
    )
    return GivenGradients((jacobian / stretch).where(stretch > 0, torch.nan), dataset.gradient_names)


def _base_values(base: Predictor, dataset: Dataset, units: Units) -> Tensor:
    x = torch.from_numpy(dataset.x)
    values = torch.cat([base.standardized(x[chunk]) for chunk in row_chunks(x, x.shape[1])])
    return values * units.per_unit_of(base.transform)


def _normalized(weights: np.ndarray | None, seen: Overview) -> Tensor | None:
    """With a mean of one. Equal weights are none."""
    if weights is None or seen.weights is None or seen.weights.min() == seen.weights.max():
        return None
    largest = seen.weights.max()
    return torch.from_numpy((weights / largest / (seen.weights / largest).mean()).clip(1e-12)[:, None])


def _one_row_each(x: Tensor, structure: Structure) -> Tensor | None:
    if (
        structure.designs is None
        or not structure.design_inputs
        or structure.design_count > _MOST_KNOWN_DESIGNS
    ):
        return None
    rows = x[np.unique(structure.designs, return_index=True)[1]]
    return rows if len(rows[:, structure.design_inputs].unique(dim=0)) == len(rows) else None
