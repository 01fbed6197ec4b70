"""From the user's units to those of the fit."""

from dataclasses import dataclass

import torch
from torch import Tensor

from vkoga2l.data.schema import Schema
from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.transforms import LEAST_ROWS, SAMPLE_ROWS, Evidence, standardizing
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform
from vkoga2l.wording import listed

# A base model with at least this correlation passes on its transform.
_RELATED = 0.8


@dataclass(frozen=True)
class Units:
    scaling: Scaling
    transform: TargetTransform
    target_std: Tensor  # In the user's units; zero for a constant target.
    spread: Tensor  # The variance of each target in the fit's units.

    def per_unit_of(self, other: TargetTransform) -> Tensor:
        """What one standardized unit of another model of these targets is in ours."""
        return torch.where(self.transform.scale > 0, other.scale / self.transform.scale, 0)

    def variance(self, targets: Tensor) -> float:
        """What turns these targets' MSE in the fit's units into a normalized one."""
        own = self.spread[targets]
        return float(own[own > 0].mean()) if own.any() else 1.0


@torch.no_grad()
def fitted_units(
    evidence: Evidence,
    schema: Schema,
    saved: SavedModel | None,
    base: SavedModel | None,
    runtime: Runtime,
) -> Units:
    x, y, settings = evidence.x, evidence.y, evidence.settings
    plain, notice = standardizing(y, torch.ones_like(y[0])), runtime.monitor.notice
    if base and saved:
        raise InputError("base_model and init_from cannot be used together")
    if base and base.schema.feature_names != schema.feature_names:
        raise InputError("base_model: that model was trained on other columns")
    if saved:
        scaling, transform = saved.predictor.leading().scaling, saved.predictor.transform
        _check_extension(saved, schema, Scaling.fit(x, settings.scaling.inputs), plain.scale, len(x), runtime)
        _check_positive(y, transform.power, schema, "init_from: that model takes the logarithm or a root of")
    else:
        knees, power = runtime.world.from_first(_bends(evidence, schema, base))
        scaling, transform = (
            Scaling.fit(x, settings.scaling.inputs, knees),
            standardizing(y, power, settings.scaling.target),
        )
    for name, value, spread in zip(schema.targets, plain.shift.tolist(), plain.scale.tolist(), strict=True):
        if spread == 0:
            notice(f"The target {name!r} is {value:g} in every training row.")
    if constant := _named(schema.feature_names, scaling.factor == 0):
        notice(f"Constant in the training rows, and so ignored: {', '.join(constant[:20])}.")
    if scaling.asinh_scales is not None:
        wide = _named(schema.feature_names, scaling.asinh_scales > 0)
        notice(f"Took the logarithm of inputs that span decades: {listed(wide)}.")
    for exponent, word in ((0, "logarithm"), (0.5, "square root")):
        if names := _named(schema.targets, transform.power == exponent):
            notice(f"Fitted the {word} of {listed(names)}. Predictions and errors are in your units.")
    bent = plain if transform.is_linear else standardizing(y, transform.power)
    spread = torch.where(transform.scale > 0, bent.scale / transform.scale, 0).square()
    return Units(scaling, transform, plain.scale, spread)


def _bends(evidence: Evidence, schema: Schema, base: SavedModel | None) -> tuple[Tensor | None, Tensor]:
    choice, ones = evidence.settings.transform, torch.ones_like(evidence.y[0])
    if choice.target == "log":
        _check_positive(evidence.y, 0 * ones, schema, "transform.target=log takes the logarithm of")
    knees = evidence.knees() if choice.inputs == "auto" else None
    power = evidence.powers(knees) if choice.target == "auto" else ones * (choice.target == "none")
    if base and choice.target == "auto":
        # Where the base will serve, the parts of both models must add up in the same units.
        y, cheap = evidence.y[:SAMPLE_ROWS], base.predictor.mean(evidence.x[:SAMPLE_ROWS])
        likeness = torch.cosine_similarity((y - y.nanmean(0)).nan_to_num(0.0), cheap - cheap.mean(0), 0)
        inherits = ((likeness > _RELATED) | (len(y) < LEAST_ROWS)) & ~(evidence.y <= 0).any(0)
        power = base.predictor.transform.power.where(inherits, power)
    return knees, power


def _check_positive(y: Tensor, power: Tensor, schema: Schema, cause: str) -> None:
    if names := _named(schema.targets, (power != 1) & (y <= 0).any(0)):
        raise InputError(
            f"{cause} {names[0]!r}, which is not always positive; fit afresh with transform.target=auto"
        )


def _named(names: list[str] | tuple[str, ...], marked: Tensor) -> list[str]:
    return [name for name, own in zip(names, marked.tolist(), strict=True) if own]


def _check_extension(
    saved: SavedModel, schema: Schema, fresh: Scaling, std: Tensor, rows: int, runtime: Runtime
) -> None:
    if saved.schema != schema:
        raise InputError("init_from: that model was trained on other columns")
    woken = _named(
        schema.feature_names, (saved.predictor.leading().scaling.factor == 0) & (fresh.factor != 0)
    )
    if woken := woken + _named(schema.targets, (saved.predictor.transform.scale == 0) & (std != 0)):
        raise InputError(f"init_from: {woken[0]!r} was constant for that model and varies now; train afresh")
    if rows < saved.rows:
        runtime.monitor.notice(
            f"The saved model was trained on {saved.rows:,} rows, and now there are {rows:,}. "
            "A model stores no rows: give the earlier ones along with the new, or they are forgotten."
        )
