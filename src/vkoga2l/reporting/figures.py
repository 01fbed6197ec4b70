"""The figures of one run, for TensorBoard."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vkoga2l.reporting import charts
from vkoga2l.reporting.findings import Findings
from vkoga2l.reporting.style import label, panels

MOST_INPUTS = 25


def drawn(specs: list[charts.Chart]) -> Figure:
    figure, axes = panels(len(specs))
    for ax, chart in zip(axes, specs, strict=True):
        for series in chart.series:
            if series.mark == "line":
                ax.plot(series.x, series.y, color=f"C{series.tone}", label=label(series.name, 50))
                continue
            colors = (
                {"color": f"C{series.tone}"}
                if series.shades is None
                else {"c": series.shades, "cmap": "coolwarm"}
            )
            size = np.clip(300 / max(len(series.x), 1) ** 0.5, 4, 40)
            ax.scatter(
                series.x, series.y, s=size, alpha=0.7, linewidths=0, label=label(series.name, 50), **colors
            )
        if chart.diagonal:
            ax.plot(*[ax.dataLim.intervalx.copy()] * 2, color="0.5", linewidth=0.8, zorder=0)
        for name, axis in (("x", chart.x), ("y", chart.y)):
            ax.set(**{f"{name}label": label(axis.label, 50), f"{name}scale": "log" if axis.log else "linear"})
            ticks = getattr(ax, f"{name}axis")
            if axis.levels:
                ticks.set_ticks(range(len(axis.levels)), [label(level, 12) for level in axis.levels])
            elif not axis.log and all(
                (np.asarray(getattr(one, name)) % 1 == 0).all() for one in chart.series
            ):
                ticks.get_major_locator().set_params(integer=True)
        ax.set_title(label(chart.title, 50))
        if any(series.name for series in chart.series):
            # Above the axes, so that its markers are not taken for data.
            corner, columns = (1, 1.08 if chart.title else 1), 2 if len(chart.series) == 2 else 1
            ax.legend(loc="lower right", bbox_to_anchor=corner, ncols=columns, borderaxespad=0)
    return figure


def matrix(findings: Findings) -> Figure:
    entries, names = findings.model.predictor.leading().metric.numpy(), findings.model.schema.feature_names
    figure, (ax,) = panels(1, width=4.8, height=3.8)
    limit = np.abs(entries).max() or 1
    figure.colorbar(ax.imshow(entries, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto"))
    if len(names) <= 30:
        ax.set_xticks(range(len(names)), [label(name, 18) for name in names], rotation=90)
    ax.set(title=findings.matrix_name, yticks=[])
    return figure


def draw_cumulative_power(ax: Any, power: Any, inputs: int, name: str | None = None) -> None:
    """Add one curve of cumulative power to `ax`."""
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


def all_figures(findings: Findings) -> dict[str, Figure]:
    """The figures that a run logs, by name."""
    makers = [charts.predicted_against_true, charts.convergence, charts.along_directions]
    makers += [charts.cumulative_power, charts.calibration, charts.activations]
    figures = {maker.__name__: drawn(specs) for maker in makers if (specs := maker(findings))}
    return figures | {"ranking": ranking(findings), "matrix": matrix(findings)}
