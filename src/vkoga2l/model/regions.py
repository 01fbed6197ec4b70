"""Where a response bends sharply, and where it is noisy or hard to predict, in sentences."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from vkoga2l.model.band_widths import BandWidths, random_rows, values_at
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

# What holds there, the number of an input, and the ends of its values.
_Region = tuple[str, int, float, float]


@torch.no_grad()
def region_sentences(saved: SavedModel, target: int) -> list[str]:
    """What there is to say about one target. A smooth response with even errors gives nothing."""
    predictor, schema = saved.predictor.only(torch.tensor([target], device="cpu")), saved.schema
    return [
        f"{schema.targets[target]} {subject} where {schema.inputs[number].name} is from "
        f"{significant(low)} to {significant(high)}."
        for regions in (_sharp_bends, _wide_bars)
        for subject, number, low, high in regions(saved, predictor, target)
    ]


def _sharp_bends(saved: SavedModel, predictor: Predictor, target: int) -> Iterator[_Region]:
    """They are read off lines through the training range, along the inputs that matter most."""
    shares = saved.importance[min(target, len(saved.importance) - 1)]
    numeric = [n for n, column in enumerate(saved.schema.inputs) if column.kind == "number"]
    starts = random_rows(saved, _LINES)
    steps = values_at(saved, torch.linspace(0, 1, _STEPS, dtype=starts.dtype, device="cpu")[:, None])
    for number in sorted(numeric, key=lambda n: -float(shares[n]))[:_MOST_INPUTS]:
        column, lines = saved.schema.spans[number].start, starts.repeat_interleave(_STEPS, 0)
        lines[:, column] = steps[:, column].repeat(_LINES)
        if bent := _bent_steps(predictor, lines):
            yield "bends sharply", number, float(steps[bent[0], column]), float(steps[bent[1], column])


def _bent_steps(predictor: Predictor, lines: Tensor) -> tuple[int, int] | None:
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
        return int(low) + 1, int(high) + 3
    return None


def _wide_bars(saved: SavedModel, predictor: Predictor, target: int) -> Iterator[_Region]:
    """The bins around the widest bars, if the model has a local scale and the widths differ much."""
    if not predictor.local_scales:
        return
    band = BandWidths.of(saved, target)
    _, variance, noise, _ = Predictive(predictor).moments(band.x)
    subject = "is noisiest" if (noise / variance).median() > 1 else "is hardest to predict"
    for number in band.telling_inputs:
        bins, medians = band.along(number)
        if saved.schema.inputs[number].kind != "number" or not 0 < _UNEVEN * medians.min() <= medians.max():
            continue
        ratio, peak = medians.max() / medians.min(), medians.argmax()
        narrow = np.flatnonzero(medians < medians.max() / min(_UNEVEN, ratio**0.5))
        first = max(narrow[narrow < peak], default=-1) + 1
        last = min(narrow[narrow > peak], default=len(bins)) - 1
        times = f"with a median error bar up to {ratio:.0f} times as wide as elsewhere"
        yield f"{subject}, {times},", number, bins[first].min(), bins[last].max()
