"""Charts of where runs fail, and of where a model's error bars are wide."""

from itertools import combinations

import numpy as np
import torch
from scipy.stats import rankdata

from vkoga2l.model.predictive import Predictive
from vkoga2l.model.regions import random_rows
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.reporting.accuracy import spans_decades
from vkoga2l.reporting.charts import Axis, Chart, Series

_PLOTTED_INPUTS = 3
_POINTS, _BINS = 400, 8


def failure_charts(axes: list[Axis], values: np.ndarray, failed: np.ndarray) -> list[Chart]:
    """The runs (rows, inputs) along each pair of the inputs in which the `failed` ones differ most."""
    chosen = _most_telling(axes, values, failed.astype(float))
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


def width_charts(
    saved: SavedModel, axes: list[Axis], targets: list[int], y: np.ndarray
) -> dict[int, list[Chart]]:
    """For each of the `targets`, its band's width at random designs, along the inputs that it follows most.

    It is a percentage where the target's values in y (rows, q) span decades.
    """
    x, targets = random_rows(saved, _POINTS), sorted(targets)
    predictor, values = saved.predictor.only(torch.tensor(targets, device="cpu")), by_input(saved, x.numpy())
    widths, means = (
        Predictive(predictor).interval(x, 0.95).diff(dim=1)[:, 0].numpy(),
        predictor.mean(x).numpy(),
    )
    found: dict[int, list[Chart]] = {}
    for target, width, mean in zip(targets, widths.T, means.T, strict=True):
        is_relative = spans_decades(y[:, target]) and mean.min() > 0
        width = 100 * width / mean if is_relative else width
        label = "width of the band, in % of the prediction" if is_relative else "width of the band"
        vertical, found[target] = Axis(label, bool(0 < 10 * width.min() < width.max())), []
        for number in _most_telling(axes, values, rankdata(width)):
            column, members = values[:, number], _bins(axes[number], values[:, number])
            medians = [np.array([np.median(one[rows]) for rows in members]) for one in (column, width)]
            trend = Series("dots" if axes[number].levels else "line", medians[0], medians[1], "median", 1)
            found[target].append(Chart(axes[number], vertical, [Series("dots", column, width), trend]))
    return found


def by_input(saved: SavedModel, x: np.ndarray) -> np.ndarray:
    """(rows, inputs), from encoded rows. A category gives the number of its level."""
    columns = zip(saved.schema.inputs, saved.schema.spans, strict=True)
    return np.column_stack(
        [x[:, span].argmax(1) if column.levels else x[:, span.start] for column, span in columns]
    )


def _bins(axis: Axis, values: np.ndarray) -> np.ndarray:
    """(bins, rows): which rows each bin of one input holds."""
    numbers = values if axis.levels else (rankdata(values, "min") - 1) * _BINS // len(values)
    return numbers == np.unique(numbers)[:, None]


def _most_telling(axes: list[Axis], values: np.ndarray, outcome: np.ndarray) -> list[int]:
    """The numbers of the inputs whose bins explain most of the variance of the `outcome`."""
    bins, outcome = map(_bins, axes, values.T), outcome - outcome.mean()
    explained = np.array([((members @ outcome) ** 2 / members.sum(1)).sum() for members in bins])
    return np.argsort(-explained, kind="stable")[:_PLOTTED_INPUTS].tolist()
