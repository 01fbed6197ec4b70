"""All that the page's script needs besides the model."""

import re
from typing import Any

import numpy as np

from vkoga2l.model.band_widths import by_input
from vkoga2l.reporting import charts
from vkoga2l.reporting.accuracy import spans_decades
from vkoga2l.reporting.findings import PLOTTED_CELLS, Findings
from vkoga2l.reporting.rows import HeldOutRows
from vkoga2l.reporting.verdict import GRADE_WORDS
from vkoga2l.reporting.weak_spots import failure_charts, width_charts

_WORST_TARGETS = 10
_MOST_DETAILED = 200
# So many targets have charts of their gradients and of their bands.
_CHARTED_TARGETS = 12
_LEADING_INPUTS, _MOST_PLOTTED_INPUTS = 6, 16
_MOST_LEVELS = 16
_MOST_ENTRIES = 10_000
# Numbered targets count as a curve or field from the first number on, and any from the second.
_FIELD_TARGETS = 30, 100
_NARROWEST_FIELD = 8


def targets_by_interest(findings: Findings) -> list[int]:
    """The targets' numbers: the worst, then the others in an order whose every beginning is spread evenly."""
    count = len(findings.worst_first)
    spread = sorted(range(count), key=lambda target: f"{target:020b}"[::-1])
    return list(dict.fromkeys(findings.worst_first[:_WORST_TARGETS] + spread))


def page_data(findings: Findings) -> dict[str, Any]:
    """All that the page's script shows, except the model."""
    saved, rows = findings.model, findings.shown
    schema, shares = saved.schema, saved.importance.expand(len(saved.schema.targets), -1).numpy()
    most = min(PLOTTED_CELLS // (len(rows) + len(schema.inputs)), _MOST_DETAILED)
    detailed = targets_by_interest(findings)[: max(most, 1)]
    gradients = charts.gradients(findings, detailed[:_CHARTED_TARGETS])
    inputs = _inputs(findings)
    axes = [
        charts.Axis(one["name"], one.get("log", False), one.get("levels"), one.get("date", False))
        for one in inputs
    ]
    widths = {target: width_charts(saved, axes, target) for target in detailed[:_CHARTED_TARGETS]}
    plotted = np.argsort(-shares[detailed].max(0), kind="stable")[:_MOST_PLOTTED_INPUTS].tolist()
    values, matrix = by_input(saved, rows.x).T, saved.predictor.leading().metric
    details = [
        {
            "target": target,
            "y": rows.y[:, target],
            "errors": _compact(rows.errors[:, target]),
            "log": bool(spans_decades(rows.y[:, target])),
            "shares": shares[target].astype(np.float32),
            "leading": sorted(plotted, key=lambda column: -shares[target, column])[:_LEADING_INPUTS],
            "gradients": gradients.get(target, []),
            "widths": widths.get(target, []),
        }
        for target in sorted(detailed, key=findings.worst_first.index)
    ]
    return {
        "targets": schema.targets,
        "width": schema.width,
        "inputs": inputs,
        "rows": {
            "numbers": rows.numbers,
            "isTest": _compact(rows.is_test),
            "inputs": {c: values[c] for c in plotted},
        },
        "details": details,
        "matrix": matrix.float() if matrix.numel() <= _MOST_ENTRIES else None,
        "features": schema.feature_names if matrix.numel() <= _MOST_ENTRIES else None,
        "matrixName": findings.matrix_name,
        "table": _table(findings) if len(schema.targets) > 1 else None,
        "field": _field(findings.rows) if _is_field(schema.targets) and len(rows) else None,
        "charts": {
            "learning": charts.calibration(findings) + charts.convergence(findings),
            "directions": charts.along_directions(findings) + charts.cumulative_power(findings),
            "activations": charts.activations(findings),
        }
        | _failures(findings, axes),
    }


def _compact(values: np.ndarray) -> np.ndarray:
    """In float32, unless the numbers are beyond its range."""
    largest = np.fmax.reduce(np.abs(values, dtype=float), initial=0)
    return values.astype(np.float32) if 1e-25 < largest < 1e35 else values


def _failures(findings: Findings, axes: list[charts.Axis]) -> dict[str, list[charts.Chart]]:
    if findings.failed is None:
        return {}
    x = np.vstack([findings.sample, findings.failed.x])
    return {
        "failures": failure_charts(
            axes, by_input(findings.model, x), np.arange(len(x)) >= len(findings.sample)
        )
    }


def _inputs(findings: Findings) -> list[dict[str, Any]]:
    saved, entries = findings.model, []
    samples = by_input(saved, findings.sample).T
    for column, span, values in zip(saved.schema.inputs, saved.schema.spans, samples, strict=True):
        entry: dict[str, Any] = {"name": column.name, "first": span.start}
        if column.levels:
            entry |= {"levels": column.levels, "start": int(np.bincount(values.astype(int)).argmax())}
        else:
            low, high, run = float(saved.low[span.start]), float(saved.high[span.start]), np.unique(values)
            is_date = column.kind == "date"
            entry |= {
                "range": [low, high],
                "start": float(np.quantile(values, 0.5, method="lower")),
                "log": not is_date and charts.is_logarithmic(low, high, values),
                "date": is_date,
                "whole": bool(is_date and (run % 1 == 0).all()),
                "run": run.tolist() if len(run) <= _MOST_LEVELS else [],
            }
        entries.append(entry)
    return entries


def _table(findings: Findings) -> dict[str, Any]:
    targets, metrics, accuracy = findings.model.schema.targets, findings.metrics, findings.accuracy
    columns: dict[str, Any] = {
        "nmse": [findings.target_errors[name] for name in targets],
        "median error": accuracy.median,
        "worst tenth": accuracy.worst_tenth,
        "largest error": np.fmax.reduce(np.abs(findings.rows.errors), initial=np.nan),
    }
    if not np.isnan(accuracy.median_percent).all():
        columns |= {"median, %": accuracy.median_percent, "worst tenth, %": accuracy.worst_tenth_percent}
    if findings.tested:
        columns["held-out nmse"] = [metrics.get(f"val/nmse/{name}", np.nan) for name in targets]
    if findings.new:
        columns[f"at new {findings.new}"] = [metrics.get(f"val/nmse_new/{name}", np.nan) for name in targets]
    return {
        "order": findings.worst_first,
        "heads": [*columns, "verdict"],
        "columns": [*map(np.array, columns.values()), accuracy.grades],
        "gradeWords": [*GRADE_WORDS.values()],
    }


def _is_field(targets: tuple[str, ...]) -> bool:
    stems = {re.sub(r"[-+]?[\d.]+(e[-+]?\d+)?", "", name) for name in targets}
    return len(targets) >= _FIELD_TARGETS[len(stems) > 1]


def _field(rows: HeldOutRows) -> dict[str, Any]:
    """The best, the median and the worst run, by their mean squared error over all targets."""
    misses = np.ma.masked_invalid(rows.errors**2).mean(1)
    order = np.ma.argsort(misses)[: max(misses.count(), 1)]
    picks = {"Best": order[0], "Median": order[len(order) // 2], "Worst": order[-1]}
    runs = [
        {"title": f"{word}, row {rows.numbers[row]}", "y": rows.y[row], "errors": _compact(rows.errors[row])}
        for word, row in picks.items()
    ]
    return {"runs": runs, "width": image_width(np.nan_to_num(rows.y[:50]))}


def image_width(y: np.ndarray) -> int | None:
    """If the targets are an image, row after row: then each is nearly as like the one below as the next."""
    count = y.shape[1]

    def change(lag: int) -> float:
        return float(np.abs(y[:, lag:] - y[:, :-lag]).mean())

    widths = [width for width in range(_NARROWEST_FIELD, count // _NARROWEST_FIELD + 1) if count % width == 0]
    plausible = (width for width in widths if change(width) < change(width // 2) / 2)
    return min(plausible, key=change, default=None)
