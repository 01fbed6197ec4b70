"""Charts of where runs fail, and of where a model's error bars are wide."""

from itertools import combinations

import numpy as np

from vkoga2l.model.band_widths import BandWidths, most_telling
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.reporting.charts import Axis, Chart, Series


def failure_charts(axes: list[Axis], values: np.ndarray, failed: np.ndarray) -> list[Chart]:
    """The runs (rows, inputs) along each pair of the inputs in which the `failed` ones differ most."""
    chosen = most_telling([bool(axis.levels) for axis in axes], values, failed.astype(float))
    pairs = [(axes[number], values[:, number]) for number in chosen]
    if len(pairs) == 1:
        pairs.append((Axis("", levels=("finished", "failed")), failed.astype(float)))
    return [
        Chart(
            first,
            second,
            [
                Series("dots", x[~failed], y[~failed], "finished"),
                Series("dots", x[failed], y[failed], "failed", 3),
            ],
        )
        for (first, x), (second, y) in combinations(pairs, 2)
    ]


def width_charts(saved: SavedModel, axes: list[Axis], target: int) -> list[Chart]:
    """The width of a target's band at random designs, along the inputs that it follows most."""
    band, charts = BandWidths.of(saved, target), []
    label = "width of the band, in % of the prediction" if band.is_relative else "width of the band"
    vertical = Axis(label, bool(0 < 10 * band.widths.min() < band.widths.max()))
    for number in band.telling_inputs:
        bins, medians = band.along(number)
        middles = np.array([np.median(values) for values in bins])
        trend = Series("dots" if axes[number].levels else "line", middles, medians, "median", 1)
        charts.append(
            Chart(axes[number], vertical, [Series("dots", band.values[:, number], band.widths), trend])
        )
    return charts
