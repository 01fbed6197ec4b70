"""The figures of one run."""

from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from vkoga2l.model.inspection import describe_direction
from vkoga2l.reporting.findings import Findings
from vkoga2l.reporting.style import label, panels

MOST_TARGETS = 6
MOST_INPUTS = 25


def _targets(findings: Findings) -> list[str]:
    return [label(name) for name in findings.record.schema.targets[:MOST_TARGETS]]


def predicted_against_true(findings: Findings) -> Figure:
    figure, axes = panels(len(_targets(findings)))
    for ax, name, true, predicted in zip(
        axes, _targets(findings), findings.y.T, findings.predicted.T, strict=False
    ):
        ax.scatter(true, predicted, s=8, alpha=0.5, linewidths=0, rasterized=True)
        ax.plot(*[[true.min(), true.max()]] * 2, color="0.2", linewidth=0.8)
        ax.locator_params(nbins=5)
        ax.set(xlabel=f"true {name}", ylabel=f"predicted {name}")
    return figure


def convergence(findings: Findings) -> Figure:
    figure, (errors, greedy) = panels(2)
    if _curve(errors, findings, "centers/test_nmse", "the model's first centers"):
        errors.plot(findings.metrics["centers"], findings.metrics["test/nmse"], "o", color="C0")
    errors.plot(
        findings.metrics["centers"], findings.metrics["val/nmse"], "x", color="C3", label="validation"
    )
    errors.set(title="Test error", ylabel="MSE / variance", xscale="log", yscale="log")
    _curve(greedy, findings, "greedy/max_residual", "largest residual (scaled target)")
    _curve(greedy, findings, "greedy/power", "largest power function")
    greedy.set(title="During the greedy pass", xscale="log", yscale="log")
    for ax in (errors, greedy):
        ax.set_xlabel("centers")
        ax.legend()
    return figure


def _curve(ax: Any, findings: Findings, tag: str, name: str) -> bool:
    points = [(size, value) for size, value in findings.history.get(tag, {}).items() if size and value > 0]
    if points:
        ax.plot(*zip(*points, strict=True), label=name)
    return bool(points)


def matrix(findings: Findings) -> Figure:
    entries, names = (
        findings.record.network.leading().leading.matrix.numpy(),
        findings.record.schema.feature_names,
    )
    figure, (ax,) = panels(1, width=4.8, height=3.8)
    limit = np.abs(entries).max() or 1
    figure.colorbar(ax.imshow(entries, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto"))
    if len(names) <= 30:
        ax.set_xticks(range(len(names)), [label(name, 18) for name in names], rotation=90)
    ax.set(title="A", yticks=[])
    return figure


def cumulative_power(findings: Findings) -> Figure:
    figure, (ax,) = panels(1)
    draw_cumulative_power(ax, findings.inspection.cumulative_power, findings.record.schema.width)
    return figure


def draw_cumulative_power(ax: Any, power: Any, inputs: int, name: str | None = None) -> None:
    if not ax.lines:
        ax.plot([0, 1], [0, 1], color="0.6", linestyle=":")
    ax.plot(np.arange(len(power) + 1) / inputs, [0, *power], marker=".", label=name)
    ax.set(xlabel="directions / inputs", ylabel="cumulative power")


def ranking(findings: Findings) -> Figure:
    names, shares = zip(*list(findings.inspection.ranking.items())[:MOST_INPUTS], strict=True)
    figure, (ax,) = panels(1, width=5.5, height=0.9 + 0.22 * len(names))
    bars = ax.barh(range(len(names)), 100 * np.array(shares))
    ax.bar_label(bars, fmt="%.1f", padding=3)
    ax.set_yticks(range(len(names)), [label(name) for name in names])
    ax.set(xlabel="share of the effect, %", ylim=(len(names) - 0.4, -0.6))
    return figure


def along_directions(findings: Findings) -> Figure:
    network, directions = findings.record.network, findings.inspection.directions[:2]
    warped = network.leading().warped(torch.from_numpy(findings.x)).numpy()
    positions = [warped @ np.array(list(direction.values())) for direction in directions]
    captions = [label(describe_direction(direction, most=2), 44) for direction in directions]
    targets = _targets(findings)[:3]
    across = 2 * len(directions) - 1
    figure, axes = panels(across * len(targets), width=3.8, columns=across)
    for row, (name, y) in enumerate(zip(targets, findings.y.T, strict=False)):
        own = axes[row * across : (row + 1) * across]
        for number, (ax, position, caption) in enumerate(zip(own, positions, captions, strict=False), 1):
            ax.scatter(position, y, s=8, alpha=0.5, linewidths=0, rasterized=True)
            ax.set(xlabel=f"direction {number}\n{caption}", ylabel=name)
        if len(directions) == 2:
            figure.colorbar(own[2].scatter(*positions, c=y, s=8, linewidths=0, rasterized=True), label=name)
            own[2].set(xlabel="direction 1", ylabel="direction 2")
    return figure


def calibration(findings: Findings) -> Figure:
    figure, (ax,) = panels(1)
    promised = np.linspace(0.01, 0.99, 99)
    widths = np.array([NormalDist().inv_cdf((1 + share) / 2) for share in promised])
    covered = np.abs(findings.y - findings.predicted).reshape(-1, 1) <= findings.std.reshape(-1, 1) * widths
    ax.plot([0, 100], [0, 100], color="0.6", linestyle=":")
    ax.plot(100 * promised, 100 * covered.mean(0))
    ax.set(xlabel="promised by a normal distribution, %", ylabel="rows inside the interval, %")
    return figure


def all_figures(findings: Findings) -> dict[str, Figure]:
    makers = [predicted_against_true, convergence, ranking, along_directions, matrix, cumulative_power]
    return {maker.__name__: maker(findings) for maker in makers + [calibration] * findings.tested}
