"""From a data set to training data: scaled, shuffled rows, of which this rank keeps its share."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from vkoga2l.data.dataset import Dataset
from vkoga2l.data.gaps_in_targets import are_too_many, filled_from_other_targets
from vkoga2l.data.repeats import Repeats, with_repeats_merged
from vkoga2l.data.structure import find_structure
from vkoga2l.engine.memory import check_memory
from vkoga2l.engine.monitor import Monitor
from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.preparation.classifiers import classify_runs, classify_targets
from vkoga2l.fitting.preparation.curve_ends import fit_curve_ends
from vkoga2l.fitting.preparation.glitches import glitch_notice, without_glitches
from vkoga2l.fitting.preparation.input_rules import correlated_inputs, find_input_rules
from vkoga2l.fitting.preparation.memory_needs import estimate
from vkoga2l.fitting.preparation.plan import plan_for
from vkoga2l.fitting.preparation.table_sample import TableSample
from vkoga2l.fitting.preparation.transform_choice import TransformChoice
from vkoga2l.fitting.preparation.transforms import fit_transforms
from vkoga2l.fitting.training_data import PureError, TableFacts, TrainingData, Transforms
from vkoga2l.model.input_rules import InputRules
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.numerics.moving import on_device
from vkoga2l.numerics.pairwise import row_chunks
from vkoga2l.numerics.rows import ALONE, Rows, World
from vkoga2l.numerics.target_transform import UNBOUNDED, TargetTransform
from vkoga2l.settings.fit import Settings
from vkoga2l.wording import listed

_SAMPLE_ROWS = 1024
# Squared errors in the target's units must be finite.
_LARGEST_TARGET = 1e140
# The mean of equal values can differ from them by this share.
_ROUNDING = 1e-12


def prepare(
    dataset: Dataset,
    settings: Settings,
    runtime: Runtime,
    init_from: SavedModel | None = None,
    base: SavedModel | None = None,
    last: SavedModel | None = None,
) -> TrainingData:
    """Merge repeated trials, find the study's layout, choose the transforms, and split the rows."""
    _check_size(dataset, settings, runtime)
    world, monitor = runtime.world, runtime.monitor
    sharers = world if dataset.is_share else ALONE
    # The classifiers see the outcome of each trial, and a glitch is no gap to them.
    as_given = dataset
    dataset, glitches = without_glitches(dataset, settings, world)
    if glitches:
        monitor.notice(glitch_notice(glitches))
    is_positive = torch.from_numpy(np.all(sharers.from_every(~(dataset.y <= 0).any(0)), 0))
    # Equal counts say nothing, so a file that holds every row twice gives the same model.
    is_counted = any(sharers.from_every(dataset.counts is not None and bool(np.ptp(dataset.counts))))
    dataset, repeats = with_repeats_merged(dataset) if is_counted else (dataset, None)

    order = np.random.default_rng([settings.seed, 2]).permutation(len(dataset.x))
    weights, groups, jacobian = (
        None if column is None else column[order]
        for column in (dataset.weights, dataset.groups, dataset.jacobian)
    )
    x, y = torch.from_numpy(dataset.x[order]), torch.from_numpy(dataset.y[order])
    sample = TableSample.of(x.numpy(), y.numpy(), weights, sharers)
    structure = find_structure(sample.x, dataset.schema, groups, finds_groups=not dataset.is_share)
    plan, *chosen_rows = plan_for(sample.total, len(x), structure.groups, settings)
    seen = torch.from_numpy(sample.x), torch.from_numpy(sample.y), _tensor(sample.normalized(sample.weights))
    choice = TransformChoice(*seen, _tensor(jacobian), is_positive, settings, _tensor(dataset.asinh_scales))
    transforms, pure_error = fit_transforms(choice, dataset.schema, init_from, base, runtime), None
    if repeats:
        transforms, pure_error = _with_pure_error(transforms, dataset, repeats, sharers)
    for target in (transforms.target_std == 0).nonzero()[:, 0].tolist():
        value = np.nanmax(sample.y[:, target])
        monitor.notice(
            f"The target {dataset.schema.targets[target]!r} is {value:g} in every training row, "
            "so the model predicts that value everywhere."
        )
    for notice in structure.notices:
        monitor.notice(notice)
    (low, high), unscaled = choice.x.aminmax(dim=0), choice.x[:_SAMPLE_ROWS].clone()
    rules = (
        InputRules()
        if settings.rows.rules == "none" or base
        else find_input_rules(sample.x, dataset.schema, monitor.notice)
    )
    rules = replace(rules, correlated=correlated_inputs(sample.x, dataset.schema))
    success = classify_runs(dataset, unscaled.numpy(), sample.total, transforms.inputs, sharers)
    classifiers = classify_targets(as_given, settings.rows.failures == "learn", transforms.inputs, sharers)
    if gapped := sorted(target for one in classifiers if one.value is None for target in one.targets):
        names = listed((dataset.schema.targets[target] for target in gapped), most=5)
        monitor.notice(
            f"Values of {names} are missing or infinite in a region of the inputs, so a run there counts as "
            "failed for an aim that needs them. If they were only not measured, set rows.failures=ignore."
        )
    curve_ends = fit_curve_ends(sample.x, structure, transforms.inputs, settings)
    if ending := dict.fromkeys(dataset.schema.feature_names[end.along] for end in curve_ends):
        monitor.notice(
            f"The curves cover different ranges of {listed(ending)}. The model predicts where each one ends, "
            "and a row beyond that counts as outside the training range."
        )

    y, patterns = transforms.targets.to_standard(y), sample.patterns
    for chunk in row_chunks(x, x.shape[1]):
        x[chunk] = transforms.inputs(x[chunk])
    if are_too_many(patterns):
        monitor.notice(
            f"Filled in {int(y.isnan().sum()):,} scattered gaps in the targets from the other targets."
        )
        y, patterns = torch.from_numpy(filled_from_other_targets(y.numpy())), None
    labels = (
        None if column is None else column[:, None] for column in (structure.groups, order + sample.start)
    )
    columns = [_tensor(column) for column in (sample.normalized(weights), *labels)]

    def share(rows: slice | np.ndarray) -> Rows:
        chosen = (None if column is None else column[rows] for column in columns)
        return Rows.share_of(x[rows], y[rows], world, runtime.device, *chosen, is_share=dataset.is_share)

    table = TableFacts(
        dataset.schema,
        transforms,
        low,
        high,
        unscaled,
        levels={column: torch.from_numpy(levels) for column, levels in structure.levels.items()},
        baseline=_tensor(structure.baseline),
        glitches=glitches,
        rules=rules,
        success=success,
        classifiers=classifiers,
        curve_ends=curve_ends,
        missing_patterns=_tensor(patterns),
        pure_error=pure_error,
        init_from=init_from,
        base=base,
        last=last,
        base_values=None if base is None else _base_values(base.predictor, dataset, transforms),
        gradients=_gradients(dataset, transforms, settings, monitor),
        gradient_names=dataset.gradient_names,
    )
    fitting, validation = map(share, chosen_rows)
    targets, bounds = torch.arange(y.shape[1], device="cpu"), _standardized_bounds(transforms.targets)
    return TrainingData(fitting, validation, targets, plan, table, on_device(bounds, runtime.device))


def _standardized_bounds(transform: TargetTransform) -> Tensor | None:
    if transform.bounds is None:
        return None
    has_bound = (transform.bounds.abs() < UNBOUNDED) & (transform.scale > 0)
    return transform.to_standard(transform.bounds).where(
        has_bound, transform.scale.new_tensor([[-1], [1]]) * torch.inf
    )


def _check_size(dataset: Dataset, settings: Settings, runtime: Runtime) -> None:
    (count, inputs), ranks = dataset.x.shape, runtime.world.size
    if count < 4 * ranks and ranks > 1:
        raise InputError(f"{count} training rows are too few for {ranks} processes; lower trainer.devices")
    if any((abs(y) > _LARGEST_TARGET).any() for y in (dataset.y, dataset.y_test)):
        raise InputError(f"a target exceeds {_LARGEST_TARGET:.0e}; remove that row, or change the units")
    has_gradients = dataset.jacobian is not None
    check_memory(estimate(count, inputs, settings, 1 if dataset.is_share else ranks, has_gradients), runtime)


def _tensor(values: np.ndarray | None) -> Tensor | None:
    return None if values is None else torch.from_numpy(values).double()


def _with_pure_error(
    transforms: Transforms, dataset: Dataset, repeats: Repeats, sharers: World
) -> tuple[Transforms, PureError]:
    """The pooled scatter of repeated trials, and the targets' deviations over all of the file's rows."""
    y, counts, weights = (torch.from_numpy(a) for a in (dataset.y, dataset.counts, dataset.weights))

    def total(values: Tensor, factors: Tensor) -> Tensor:
        return torch.stack(sharers.from_every((values * factors[:, None]).nansum(0))).sum(0)

    known, scatter = (~y.isnan()).double(), torch.from_numpy(repeats.scatter)
    rows, mse = total(known, counts), total(scatter, weights) / total(known, weights)
    varies = (transforms.target_std > 0) | (mse.sqrt() > _ROUNDING * total(y.abs(), counts) / rows)
    std = varies * (total((y - total(y, counts) / rows).square() + scatter, counts) / rows).sqrt()
    # Where all trials have the same mean, only their scatter can give the target a scale.
    targets = transforms.targets
    unit_slopes = replace(targets, scale=torch.ones_like(std)).slope(torch.zeros_like(std))
    targets = replace(targets, scale=targets.scale.where(targets.scale > 0, std / unit_slopes))
    slopes = targets.slope(targets.to_standard(y)).square().clamp(min=1e-300)
    noise = (
        total(scatter / slopes, weights)
        / total(known, weights)
        * rows
        / total(known, counts - 1).clamp(min=1)
    )
    start = sum(sharers.from_every(len(y))[: sharers.rank])
    sampled = sharers.from_every(
        (torch.from_numpy(repeats.trial_rows) + start, torch.from_numpy(repeats.trials))
    )
    ids, trials = map(torch.cat, zip(*sampled, strict=True))
    pure_error = PureError(mse, noise * varies, repeats.merged_into, ids, targets.to_standard(trials))
    return replace(transforms, targets=targets, target_std=std), pure_error


def _gradients(
    dataset: Dataset, transforms: Transforms, settings: Settings, monitor: Monitor
) -> Tensor | None:
    if dataset.jacobian is None:
        return None
    if settings.method == "paper":
        monitor.notice("method=paper fits values alone, so the gradients were not used.")
        return None
    x, y, jacobian = (torch.from_numpy(array) for array in (dataset.x, dataset.y, dataset.jacobian))
    slopes = transforms.targets.slope(transforms.targets.to_standard(y))
    stretch = transforms.inputs.derivative(x)[:, None] * slopes[:, :, None]
    return (jacobian / stretch).where(stretch > 0, torch.nan)


def _base_values(base: Predictor, dataset: Dataset, transforms: Transforms) -> Tensor:
    x = torch.from_numpy(dataset.x)
    values = x.new_empty(len(x), len(base.noise))
    for chunk in row_chunks(x, x.shape[1]):
        values[chunk] = base.standardized(x[chunk])
    return values * transforms.per_unit_of(base.transform)
