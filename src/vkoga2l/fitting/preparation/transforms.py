"""Fitting the transforms of the inputs and the targets, or taking them from an earlier model."""

from dataclasses import replace

import torch
from torch import Tensor

from vkoga2l.data.schema import Schema
from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.preparation.bounds import FAR_ASYMPTOTE, find_bounds
from vkoga2l.fitting.preparation.transform_choice import (
    LEAST_ROWS,
    SAMPLE_ROWS,
    TransformChoice,
    standardizing,
)
from vkoga2l.fitting.training_data import Transforms
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform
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
        raise InputError("base_model and init_from cannot be used together; set only one of them")
    if base and base.schema.feature_names != schema.feature_names:
        raise InputError(
            "base_model: that model was trained on other columns; both tables need the same ones"
        )
    bounds = find_bounds(x, y, settings.transform, schema, notice)
    if saved:
        scaling, transform = saved.predictor.leading().scaling, saved.predictor.transform
        _check_extension(saved, schema, Scaling.fit(x, settings.scaling.inputs), plain.scale, len(x), runtime)
        cause = "init_from: that model takes the logarithm or a root of"
        _check_positive(~_suits(transform, choice) & ~transform.saturates, schema, cause)
        if names := _named(schema.targets, ~_suits(transform, choice)):
            raise InputError(f"init_from: {names[0]!r} goes beyond where that model levels off; train afresh")
    else:
        asinh_scales, power, ends = runtime.world.from_first(_chosen(choice, schema, base, bounds))
        scaling = Scaling.fit(x, settings.scaling.inputs, asinh_scales)
        transform = standardizing(y, power, settings.scaling.target, ends if ends.any() else None)
    transform = replace(transform, bounds=bounds)
    if constant := _named(schema.feature_names, scaling.factor == 0):
        notice(f"Constant in the training rows, and so ignored: {', '.join(constant[:20])}.")
    if scaling.asinh_scales is not None:
        wide = _named(schema.feature_names, scaling.asinh_scales > 0)
        notice(f"Took the logarithm of inputs that span decades: {listed(wide)}.")
    for exponent, word in ((0, "logarithm"), (0.5, "square root")):
        if names := _named(schema.targets, (transform.power == exponent) & ~transform.saturates):
            notice(f"Fitted the {word} of {listed(names)}. Predictions and errors are in your units.")
    for target in transform.saturates.nonzero()[:, 0].tolist():
        values = y[:, target][~y[:, target].isnan()]
        reach = FAR_ASYMPTOTE / 2 * (values.max() - values.min())
        levels = [f"{end:.6g}" for end in transform.reach[:, target] if abs(end - values[0]) < reach]
        notice(
            f"Fitted the logit of {schema.targets[target]!r}, which levels off at {' and '.join(levels)}. "
            "No prediction goes beyond that. transform.target=none turns this off."
        )
    std = (
        plain.scale
        if transform.is_linear
        else standardizing(y, transform.power, True, transform.asymptotes).scale
    )
    variance = torch.where(transform.scale > 0, std / transform.scale, 0).square()
    return Transforms(scaling, transform, plain.scale, variance)


def _chosen(
    choice: TransformChoice, schema: Schema, base: SavedModel | None, bounds: Tensor | None
) -> tuple[Tensor | None, Tensor, Tensor]:
    """The inputs' asinh scales, and the targets' powers and asymptotes."""
    asked, ones = choice.settings.transform, torch.ones_like(choice.y[0])
    if asked.target == "log":
        _check_positive(~choice.is_positive, schema, "transform.target=log takes the logarithm of")
    asinh_scales = choice.asinh_scales() if asked.inputs == "auto" else None
    if asked.target != "auto":
        return asinh_scales, ones * (asked.target == "none"), 0 * ones.expand(2, -1)
    power, asymptotes = choice.links(asinh_scales, bounds)
    if base:
        # Where the base will serve, the parts of both models must add up in the same units.
        y, cheap = choice.y[:SAMPLE_ROWS], base.predictor.mean(choice.x[:SAMPLE_ROWS])
        correlation = torch.cosine_similarity((y - y.nanmean(0)).nan_to_num(0.0), cheap - cheap.mean(0), 0)
        theirs = base.predictor.transform
        inherits = ((correlation > _RELATED) | (len(y) < LEAST_ROWS)) & _suits(theirs, choice)
        power = theirs.power.where(inherits, power)
        asymptotes = torch.where(inherits, 0 if theirs.asymptotes is None else theirs.asymptotes, asymptotes)
    return asinh_scales, power, asymptotes


def _suits(transform: TargetTransform, choice: TransformChoice) -> Tensor:
    """(q,): whether another model's transform is defined for all values of each target."""
    suits = (transform.power == 1) | choice.is_positive
    if transform.asymptotes is None:
        return suits
    is_outside = (choice.y <= transform.asymptotes[0]) | (choice.y >= transform.asymptotes[1])
    return torch.where(transform.saturates, ~is_outside.any(0), suits)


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
        raise InputError(
            "init_from: that model was trained on other columns; give the same ones, or train afresh"
        )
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
