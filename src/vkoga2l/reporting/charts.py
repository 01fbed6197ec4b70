"""What the charts of a run show. The page's script draws them, and so does matplotlib for TensorBoard."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from vkoga2l.model.activations import ActivationCurve
from vkoga2l.model.inspection import describe_direction
from vkoga2l.model.predictive import Predictive
from vkoga2l.model.predictor import Predictor
from vkoga2l.reporting.findings import Findings
from vkoga2l.reporting.rows import some_of
from vkoga2l.wording import listed

_MOST_GRADIENTS = 1500
_MOST_GRADIENT_INPUTS = 7


@dataclass(frozen=True)
class Axis:
    label: str
    log: bool = False
    levels: tuple[str, ...] | None = None  # Of a category, whose values are their numbers.
    date: bool = False


@dataclass(frozen=True)
class Series:
    mark: str  # "dots" or "line"
    x: Any
    y: Any
    name: str = ""
    tone: int = 0
    shades: Any = None  # A number for each dot, shown as its colour.


@dataclass(frozen=True)
class Chart:
    x: Axis
    y: Axis
    series: list[Series]
    title: str = ""
    diagonal: bool = False


def is_logarithmic(low: float, high: float, values: np.ndarray) -> bool:
    """Whether an input's range spans decades, and its `values` crowd at the low end."""
    return bool(0 < 30 * low <= high and np.median(values) < low + (high - low) / 4)


def predicted_against_true(findings: Findings) -> list[Chart]:
    """A scatter plot for each of the worst targets."""
    rows, names = findings.shown, findings.model.schema.targets
    return [
        Chart(
            Axis(f"true {names[target]}"),
            Axis(f"predicted {names[target]}"),
            [Series("dots", rows.y[:, target], rows.predicted[:, target])],
            diagonal=True,
        )
        for target in findings.worst_first[:6]
    ]


def convergence(findings: Findings) -> list[Chart]:
    """The errors, and the curves of the greedy pass, by number of centers."""

    def curve(tag: str, name: str, tone: int = 0) -> list[Series]:
        points = {size: value for size, value in findings.history.get(tag, {}).items() if size and value > 0}
        if not points:
            return []
        return [Series("line", np.array([*points]), np.array([*points.values()]), name, tone)]

    metrics, centers, names = findings.metrics, Axis("centers", log=True), findings.model.schema.targets
    leading = [names[target] for target in findings.leading_targets]
    errors = curve("centers/test_nmse", f"leading part on {listed(leading, 2) or 'its targets'}, test")
    model = "final model" if len(names) == 1 else f"final model on all {len(names):,} targets"
    for key, rows, tone in (("test/nmse", "test", 2), ("val/nmse", "held out", 1)):
        if key in metrics:
            point = np.array([metrics["centers"]]), np.array([metrics[key]])
            errors.append(Series("dots", *point, f"{model}, {rows}", tone))
    greedy = curve("greedy/max_residual", "scaled residual") + curve("greedy/power", "power", 1)
    charts = [Chart(centers, Axis("nmse", log=True), errors)]
    if greedy:
        charts.append(Chart(centers, Axis("largest", log=True), greedy))
    return charts


def cumulative_power(findings: Findings) -> list[Chart]:
    """The cumulative share of A's singular values, by the share of the directions."""
    power = np.array([0, *findings.inspection.cumulative_power])
    shares = np.arange(len(power)) / findings.model.schema.width
    series = [Series("line", shares, power)]
    return [Chart(Axis("directions / inputs"), Axis("cumulative power"), series, diagonal=True)]


def along_directions(findings: Findings) -> list[Chart]:
    """The leading part's first target, plotted along the two leading directions of A."""
    submodel, directions = findings.model.predictor.leading(), findings.inspection.directions[:2]
    rows, target = findings.shown.at(some_of(len(findings.shown), 1000)), int(submodel.targets[0])
    name, y = findings.model.schema.targets[target], rows.y[:, target]
    x = torch.from_numpy(rows.x)
    warped = (submodel.scaling(x) if submodel.network else submodel.warped(x)).numpy()
    coordinates = [warped @ np.array([*direction.values()]) for direction in directions]
    charts = [
        Chart(
            Axis(f"direction {n + 1}: {describe_direction(direction, 2)}"),
            Axis(name),
            [Series("dots", coordinates[n], y)],
        )
        for n, direction in enumerate(directions)
    ]
    if len(coordinates) == 2:
        series = Series("dots", coordinates[0], coordinates[1], shades=y)
        charts.append(Chart(Axis("direction 1"), Axis("direction 2"), [series], f"{name} (blue to red)"))
    return charts


def activations(findings: Findings) -> list[Chart]:
    """The learned activations of the inputs that matter most, and then those of a few hidden units."""
    if (learned := findings.activations) is None:
        return []

    def chart(axis: Axis, x: np.ndarray, curve: ActivationCurve) -> Chart:
        series = [
            Series("line", x, curve.values, "learned"),
            Series("line", x, curve.arguments, "untrained", 1),
        ]
        return Chart(axis, Axis("activation"), series)

    charts, schema = [], findings.model.schema
    firsts = {column.name: span.start for column, span in zip(schema.inputs, schema.spans, strict=True)}
    for column, x, curve in learned.of_inputs():
        is_date, values = column.kind == "date", findings.sample[:, firsts[column.name]]
        is_log = not is_date and is_logarithmic(x[0], x[-1], values)
        charts.append(chart(Axis(column.name, is_log, date=is_date), x, curve))
    for name, curve in learned.of_hidden_units(torch.from_numpy(findings.sample)):
        charts.append(chart(Axis(name), curve.arguments, curve))
    return charts


def calibration(findings: Findings) -> list[Chart]:
    """How many test rows lie within each interval, against how many should."""
    if not findings.tested:
        return []
    predictor, tested = findings.model.predictor, np.flatnonzero(findings.rows.is_test)
    rows = findings.rows.at(tested[some_of(len(tested), min(3000, 1 + 10**6 // len(predictor.noise)))])
    x, y = torch.from_numpy(rows.x), torch.from_numpy(rows.y)
    z = Predictive(predictor).normal_scores(x, y)[~y.isnan()].sort().values
    promised = np.linspace(1, 99, 99)
    widths = [NormalDist().inv_cdf(0.5 + share / 200) for share in promised]
    series = [Series("line", promised, 100 * np.searchsorted(z.numpy(), widths, "right") / max(len(z), 1))]
    return [Chart(Axis("promised, %"), Axis("test values inside the interval, %"), series, diagonal=True)]


def gradients(findings: Findings, targets: list[int]) -> dict[int, list[Chart]]:
    """For each target: all its derivatives together, and then those of the inputs that agree least."""
    if (rows := findings.gradients) is None:
        return {}
    saved, charts = findings.model, {}
    names, ranges = saved.schema.feature_names, (saved.high - saved.low).numpy()
    jacobian = _jacobian(saved.predictor, torch.from_numpy(rows.x), targets)
    for target, predicted in zip(targets, jacobian, strict=True):
        pairs = np.stack([rows.jacobian[:, target], predicted])
        if not (known := np.isfinite(pairs[0])).any():
            continue
        scaled, name = pairs * ranges, saved.schema.targets[target]
        together = scaled[:, known][:, some_of(int(known.sum()), _MOST_GRADIENTS)]
        charts[target] = [_against_given("all, × each input's range", together)]
        misfits = np.nansum(np.square(scaled[0] - scaled[1]), 0) / known.sum(0).clip(1)
        given = [column for column in np.argsort(-misfits) if known[:, column].any()]
        for column in given[:_MOST_GRADIENT_INPUTS]:
            charts[target].append(
                _against_given(f"d {name} / d {names[column]}", pairs[:, known[:, column], column])
            )
    return charts


def _jacobian(predictor: Predictor, x: Tensor, targets: list[int]) -> np.ndarray:
    """(targets, rows, d). Only for some targets, since each costs a pass over the centers."""
    slopes = predictor.transform.clipped_slope(predictor.standardized(x))
    found = x.new_zeros(len(targets), *x.shape)
    for total, target in zip(found, targets, strict=True):
        flags = predictor.flags([target])
        for submodel in predictor.submodels:
            if single := submodel.weighted(flags):
                total += single.gradients(x)[:, 0] * slopes[:, target, None]
    return found.numpy()


def _against_given(title: str, pairs: np.ndarray) -> Chart:
    size = np.linalg.norm(pairs[0])
    label = f"given (off by {100 * np.linalg.norm(pairs[1] - pairs[0]) / size:.3g}%)" if size else "given"
    return Chart(Axis(label), Axis("predicted"), [Series("dots", *pairs.astype(np.float32))], title, True)
