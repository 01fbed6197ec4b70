"""From a data set to scaled, shuffled rows, of which this rank keeps its share."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from vkoga2l.data.dataset import Dataset
from vkoga2l.data.schema import Schema
from vkoga2l.engine.memory import check_memory
from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.least_squares import Split
from vkoga2l.fitting.memory_needs import estimate
from vkoga2l.model.record import Record
from vkoga2l.numerics.pairwise import row_chunks
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.scaling import Scaling, mean_and_std
from vkoga2l.settings.fit import Settings

_IMPORTANCE_ROWS = 1024
_LEAST_VALIDATION_ROWS = 5
# Squared errors in the target's units must be finite.
_LARGEST_TARGET = 1e140


@dataclass(frozen=True)
class Prepared:
    """`split` is on the runtime's device, and the rest on the CPU."""

    schema: Schema
    split: Split
    scaling: Scaling
    target_shift: Tensor
    target_scale: Tensor
    target_std: Tensor  # In the user's units; zero for a constant target.
    low: Tensor
    high: Tensor
    sample: Tensor  # Some unscaled rows.

    @property
    def variance(self) -> float:
        """Of the scaled targets: what turns their MSE into a normalized one."""
        varying = self.target_std > 0
        return float((self.target_std / self.target_scale)[varying].square().mean()) if varying.any() else 1.0


def prepare(dataset: Dataset, settings: Settings, runtime: Runtime, saved: Record | None) -> Prepared:
    count, world = len(dataset.x), runtime.world
    if count < 4 * world.size and world.size > 1:
        raise InputError(
            f"{count} training rows are too few for {world.size} processes; lower trainer.devices"
        )
    if max(abs(y).max(initial=0) for y in (dataset.y, dataset.y_test)) > _LARGEST_TARGET:
        raise InputError(f"a target exceeds {_LARGEST_TARGET:.0e}; remove that row, or change the units")
    check_memory(estimate(count, dataset.x.shape[1], settings, world.size), runtime)

    order = np.random.default_rng([settings.seed, 2]).permutation(count)
    x, y = torch.from_numpy(dataset.x[order]), torch.from_numpy(dataset.y[order])
    scaling = Scaling.fit(x, settings.scaling.inputs)
    mean, std = torch.stack([mean_and_std(column) for column in y.T], 1)
    shift, scale = (mean, std) if settings.scaling.target else (torch.zeros_like(mean), torch.ones_like(std))
    if saved:
        _check_extension(saved, dataset, scaling, std, runtime)
        scaling, shift, scale = (
            saved.network.leading().scaling,
            saved.network.transform.shift,
            saved.network.transform.scale,
        )
    for name, value, spread in zip(dataset.schema.targets, mean.tolist(), std.tolist(), strict=True):
        if spread == 0:
            runtime.monitor.notice(f"The target {name!r} is {value:g} in every training row.")
    if constant := [n for n, f in zip(dataset.schema.feature_names, scaling.factor, strict=True) if f == 0]:
        runtime.monitor.notice(f"Constant in the training rows, and so ignored: {', '.join(constant[:20])}.")

    low, high = x.aminmax(dim=0)
    sample = x[:_IMPORTANCE_ROWS].clone()
    for chunk in row_chunks(x, x.shape[1]):
        x[chunk] = scaling(x[chunk])
    y = torch.where(scale > 0, (y - shift) / scale, 0)
    held = _validation_rows(count, settings)
    weights = (
        None
        if dataset.weights is None
        else torch.from_numpy(dataset.weights[order, None] / dataset.weights.mean())
    )
    parts = (
        Rows.share_of(x[part], y[part], world, runtime.device, None if weights is None else weights[part])
        for part in (slice(held, None), slice(held))
    )
    return Prepared(dataset.schema, Split(*parts), scaling, shift, scale, std, low, high, sample)


def _validation_rows(count: int, settings: Settings) -> int:
    """None where the final model would lose them: when it interpolates, or wants them as centers."""
    held = min(settings.validation.max_rows, round(settings.validation.fraction * count))
    costless = settings.least_squares.enabled and settings.greedy.max_centers <= count - held
    return held if (costless or settings.greedy.target_error) and held >= _LEAST_VALIDATION_ROWS else 0


def _check_extension(saved: Record, dataset: Dataset, fresh: Scaling, std: Tensor, runtime: Runtime) -> None:
    if saved.schema != dataset.schema:
        raise InputError("init_from: that model was trained on other columns")
    woken = [
        name
        for names, before, now in (
            (saved.schema.feature_names, saved.network.leading().scaling.factor, fresh.factor),
            (saved.schema.targets, saved.network.transform.scale, std),
        )
        for name, old, new in zip(names, before, now, strict=True)
        if old == 0 and new != 0
    ]
    if woken:
        raise InputError(f"init_from: {woken[0]!r} was constant for that model and varies now; train afresh")
    if len(dataset.x) < saved.rows:
        runtime.monitor.notice(
            f"The saved model was trained on {saved.rows:,} rows, and now there are {len(dataset.x):,}. "
            "A model stores no rows: give the earlier ones along with the new, or they are forgotten."
        )
