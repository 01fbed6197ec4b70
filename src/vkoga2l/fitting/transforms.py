"""Fitting the transforms of the inputs and the targets, or taking them from an earlier model."""

import torch
from torch import Tensor

from vkoga2l.data.schema import Schema
from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.training_data import Transforms
from vkoga2l.fitting.transform_choice import LEAST_ROWS, SAMPLE_ROWS, TransformChoice, standardizing
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.wording import listed

# A base model with at least this correlation passes on its transform.
_RELATED = 0.8


@torch.no_grad()
def fit_transforms(
    choice: TransformChoice,
    schema: Schema,
    saved: SavedModel | None,
    base: SavedModel | None,
    runtime: Runtime,
) -> Transforms:
    """The transforms for the rows of `choice`, with a notice for each that the user would not expect."""
    x, y, settings = choice.x, choice.y, choice.settings
    plain, notice = standardizing(y, torch.ones_like(y[0])), runtime.monitor.notice
    if base and saved:
        raise InputError("base_model and init_from cannot be used together")
    if base and base.schema.feature_names != schema.feature_names:
        raise InputError("base_model: that model was trained on other columns")
    if saved:
        scaling, transform = saved.predictor.leading().scaling, saved.predictor.transform
        _check_extension(saved, schema, Scaling.fit(x, settings.scaling.inputs), plain.scale, len(x), runtime)
        cause = "init_from: that model takes the logarithm or a root of"
        _check_positive((transform.power != 1) & ~choice.is_positive, schema, cause)
    else:
        asinh_scales, power = runtime.world.from_first(_chosen(choice, schema, base))
        scaling = Scaling.fit(x, settings.scaling.inputs, asinh_scales)
        transform = standardizing(y, power, settings.scaling.target)
    if constant := _named(schema.feature_names, scaling.factor == 0):
        notice(f"Constant in the training rows, and so ignored: {', '.join(constant[:20])}.")
    if scaling.asinh_scales is not None:
        wide = _named(schema.feature_names, scaling.asinh_scales > 0)
        notice(f"Took the logarithm of inputs that span decades: {listed(wide)}.")
    for exponent, word in ((0, "logarithm"), (0.5, "square root")):
        if names := _named(schema.targets, transform.power == exponent):
            notice(f"Fitted the {word} of {listed(names)}. Predictions and errors are in your units.")
    std = plain.scale if transform.is_linear else standardizing(y, transform.power).scale
    variance = torch.where(transform.scale > 0, std / transform.scale, 0).square()
    return Transforms(scaling, transform, plain.scale, variance)


def _chosen(choice: TransformChoice, schema: Schema, base: SavedModel | None) -> tuple[Tensor | None, Tensor]:
    """The inputs' asinh scales and the targets' powers."""
    asked, ones = choice.settings.transform, torch.ones_like(choice.y[0])
    if asked.target == "log":
        _check_positive(~choice.is_positive, schema, "transform.target=log takes the logarithm of")
    asinh_scales = choice.asinh_scales() if asked.inputs == "auto" else None
    power = choice.powers(asinh_scales) if asked.target == "auto" else ones * (asked.target == "none")
    if base and asked.target == "auto":
        # Where the base will serve, the parts of both models must add up in the same units.
        y, cheap = choice.y[:SAMPLE_ROWS], base.predictor.mean(choice.x[:SAMPLE_ROWS])
        correlation = torch.cosine_similarity((y - y.nanmean(0)).nan_to_num(0.0), cheap - cheap.mean(0), 0)
        inherits = ((correlation > _RELATED) | (len(y) < LEAST_ROWS)) & choice.is_positive
        power = base.predictor.transform.power.where(inherits, power)
    return asinh_scales, power


def _check_positive(is_wrong: Tensor, schema: Schema, cause: str) -> None:
    if names := _named(schema.targets, is_wrong):
        raise InputError(
            f"{cause} {names[0]!r}, which is not always positive; fit afresh with transform.target=auto"
        )


def _named(names: list[str] | tuple[str, ...], marked: Tensor) -> list[str]:
    return [name for name, is_marked in zip(names, marked.tolist(), strict=True) if is_marked]


def _check_extension(
    saved: SavedModel, schema: Schema, fresh: Scaling, std: Tensor, rows: int, runtime: Runtime
) -> None:
    if saved.schema != schema:
        raise InputError("init_from: that model was trained on other columns")
    varying = _named(
        schema.feature_names, (saved.predictor.leading().scaling.factor == 0) & (fresh.factor != 0)
    )
    if varying := varying + _named(schema.targets, (saved.predictor.transform.scale == 0) & (std != 0)):
        raise InputError(
            f"init_from: {varying[0]!r} was constant for that model and varies now; train afresh"
        )
    if rows < saved.rows:
        runtime.monitor.notice(
            f"The saved model was trained on {saved.rows:,} rows, and now there are {rows:,}. "
            "A model stores no rows: give the earlier ones along with the new, or they are forgotten."
        )
