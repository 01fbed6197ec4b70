"""Where a response bends sharply, and where it is noisy or hard to predict, in sentences.

Both are read off lines through the training range, along each of the inputs that matter most.
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from vkoga2l.model.local_scale import FIRST_INPUT
from vkoga2l.model.predictive import Predictive
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.wording import significant

_LINES, _STEPS, _MOST_INPUTS = 32, 25, 5
# A line bends sharply if three neighbouring steps hold this share of its curvature, and if that turns the
# line by this many deviations of the target for each range of the input.
_SHARP, _LEAST_TURN = 0.5, 1.0
_LEAST_BENT_LINES = 0.25
# The widest bars along an input are worth a sentence from this many times the narrowest on.
_UNEVEN = 2.0


@torch.no_grad()
def region_sentences(saved: SavedModel, target: int) -> list[str]:
    """What there is to say about one target. A smooth response with even errors gives nothing."""
    predictor, schema = saved.predictor.only(torch.tensor([target], device="cpu")), saved.schema
    shares = saved.importance[min(target, len(saved.importance) - 1)].clone()
    followed = [
        feature - FIRST_INPUT for scale in predictor.local_scales for feature in scale.features.tolist()
    ]
    numeric = [n for n, column in enumerate(schema.inputs) if column.kind == "number"]
    numeric.sort(key=lambda n: (schema.spans[n].start not in followed, -float(shares[n])))
    starts, sentences = random_rows(saved, _LINES), []
    for number in numeric[:_MOST_INPUTS]:
        column, name = schema.spans[number].start, schema.inputs[number].name
        axis = values_at(saved, torch.linspace(0, 1, _STEPS, dtype=starts.dtype, device="cpu")[:, None])[
            :, column
        ]
        lines = starts.repeat_interleave(_STEPS, 0)
        lines[:, column] = axis.repeat(_LINES)
        for subject, low, high in (*_bends(predictor, lines), *_wide_bars(predictor, lines)):
            where = f"from {significant(float(axis[low]))} to {significant(float(axis[high]))}"
            sentences.append(f"{schema.targets[target]} {subject} where {name} is {where}.")
    return sentences


def values_at(saved: SavedModel, places: Tensor) -> Tensor:
    """Encoded rows at `places` from 0 to 1 in the range, by the logarithm where the model takes one."""
    scales = saved.predictor.leading().scaling.asinh_scales
    values = torch.lerp(saved.low, saved.high, places)
    if scales is None:
        return values
    low, high = (torch.asinh(end / scales) for end in (saved.low, saved.high))
    return torch.where(scales > 0, scales * torch.lerp(low, high, places).sinh(), values)


def random_rows(saved: SavedModel, count: int) -> Tensor:
    """(count, d): the same encoded rows at each call, spread evenly over the training range."""
    places = torch.from_numpy(np.random.default_rng(0).random((count, saved.schema.width)))
    rows = values_at(saved, places)
    for column, span in zip(saved.schema.inputs, saved.schema.spans, strict=True):
        if column.levels:
            drawn = places[:, span] * saved.high[span]
            rows[:, span] = (drawn == drawn.amax(1, keepdim=True)).to(rows.dtype)
    return rows


def _bends(predictor: Predictor, lines: Tensor) -> Iterator[tuple[str, int, int]]:
    """The steps between which most of the sharp bends lie, if enough lines have one."""
    transform = predictor.transform
    # After the transform, so that an exponential is no bend. A bound is one.
    curves = transform.to_standard(predictor.mean(lines)).view(_LINES, _STEPS)
    curves = predictor.mean(lines).view_as(curves) if transform.saturates.any() else curves
    curvatures = curves.diff(n=2).abs()
    turns, places = curvatures.unfold(1, 3, 1).sum(2).max(1)
    is_bent = (turns > _SHARP * curvatures.sum(1)) & (turns * (_STEPS - 1) > _LEAST_TURN * curves.std())
    if is_bent.double().mean() >= _LEAST_BENT_LINES and transform.scale > 0:
        low, high = places[is_bent].double().quantile(curves.new_tensor([0.1, 0.9])).round().tolist()
        yield "bends sharply", int(low) + 1, int(high) + 3


def _wide_bars(predictor: Predictor, lines: Tensor) -> Iterator[tuple[str, int, int]]:
    """The steps around the widest bars, if the local scale differs much along the lines."""
    if not predictor.local_scales:
        return
    predictive = Predictive(predictor)
    profile = predictive.local_factors(lines).log().view(_LINES, _STEPS).mean(0) / 2
    if (ratio := float((profile.max() - profile.min()).exp())) < _UNEVEN:
        return
    narrow = (profile < profile.max() - np.log(min(_UNEVEN, ratio**0.5))).nonzero()[:, 0].tolist()
    peak = int(profile.argmax())
    low = max((step + 1 for step in narrow if step < peak), default=0)
    high = min((step - 1 for step in narrow if step > peak), default=_STEPS - 1)
    _, variance, noise, _ = predictive.moments(lines)
    is_noise = (noise / variance).median() > 1
    subject = "is noisiest" if is_noise else "is hardest to predict"
    yield f"{subject}, with error bars up to {ratio:.0f} times as wide as elsewhere,", low, high
