"""The page of `calibrate`: the measured and fitted values, the residuals, and the samples by pairs."""

from itertools import combinations_with_replacement

import numpy as np
import torch
from matplotlib.figure import Figure

from vkoga2l.decisions.calibration.calibration import Calibration
from vkoga2l.decisions.calibration.measurements import Measurements
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.numerics.coverage import Z_SCORE
from vkoga2l.reporting.report import page_template
from vkoga2l.reporting.style import data_url, drawing, label, panels
from vkoga2l.wording import value_text

_MOST_TARGETS, _MOST_INPUTS, _DOTS, _BINS = 6, 8, 1500, 30


def summary_sentences(found: Calibration, measured: Measurements) -> list[str]:
    """Each unknown input with its interval, and any noise that was estimated."""
    fits = [f"{name} = {value_text(best, found.interval[name])}" for name, best in found.best.items()]
    sentences = [f"The best fit, with 95% intervals, is {', '.join(fits)}."]
    pairs = zip(found.noise.items(), measured.noise, strict=True)
    if noises := [f"{noise:.2g} for {name}" for (name, noise), given in pairs if np.isnan(given)]:
        sentences.append(f"The noise is estimated at {', '.join(noises[:_MOST_TARGETS])}.")
    return sentences


def calibration_html(found: Calibration, saved: SavedModel, measured: Measurements) -> str:
    """One self-contained page."""
    with drawing():
        fit = [data_url(figure) for figure in _fit_figures(found, saved, measured)]
        pairs = data_url(_pairs_figure(found))
    return page_template("calibration.html.j2").render(
        found=found,
        sentences=summary_sentences(found, measured),
        targets=measured.target_names,
        priors=[prior.text for prior in measured.priors.values()],
        fit=fit,
        pairs=pairs,
        value_text=value_text,
    )


def _fit_figures(found: Calibration, saved: SavedModel, measured: Measurements) -> list[Figure]:
    """Two figures for each target. A single row of many targets is drawn as one curve."""
    values = measured.values.copy()
    values[:, list(measured.priors)] = list(found.best.values())
    x, predictive = measured.space.encoded(values), saved.predictive
    with torch.no_grad():
        fitted, std = (
            one[:, measured.targets].numpy() for one in (saved.predictor.mean(x), predictive.std(x))
        )
    y, names, reach = measured.y, measured.target_names, Z_SCORE * np.hypot(std, list(found.noise.values()))
    if len(y) == 1:
        y, fitted, reach, names, across = y.T, fitted.T, reach.T, ["value"], "target"
    elif measured.along is None:
        across = "row"
    else:
        across = measured.space.ranges[measured.along].name
    positions = np.arange(1, len(y) + 1) if measured.along is None else values[:, measured.along]
    order, line = positions.argsort(), "_" if measured.along is None else "-"
    positions, y, fitted, reach = (one[order] for one in (positions, y, fitted, reach))

    figures = []
    for column, name in enumerate(names[:_MOST_TARGETS]):
        (first, (curve,)), (second, (residuals,)) = panels(1, 4.2, 3.0), panels(1, 4.2, 3.0)
        figures += [first, second]
        curve.plot(positions, y[:, column], ".", color="C1", label="measured")
        curve.plot(positions, fitted[:, column], line, color="C0", label="best fit")
        curve.set(xlabel=label(across), ylabel=label(name))
        residuals.fill_between(positions, -reach[:, column], reach[:, column], alpha=0.2, linewidth=0)
        residuals.plot(positions, (y - fitted)[:, column], ".", color="C1")
        residuals.set(xlabel=label(across), ylabel="measured − fitted")
        curve.legend()
    return figures


def _pairs_figure(found: Calibration) -> Figure:
    """A histogram of each input on the diagonal, and the samples of each pair below it."""
    names = list(found.samples)[:_MOST_INPUTS]
    side = max(3.2, 1.8 * len(names))
    figure = Figure(figsize=(side, side))
    grid = figure.add_gridspec(len(names), len(names))
    for (column, first), (row, second) in combinations_with_replacement(enumerate(names), 2):
        ax = figure.add_subplot(grid[row, column])
        if row == column:
            ax.hist(found.samples[first], _BINS, color="C0", alpha=0.6)
            ax.axvline(found.best[first], color="C3")
            ax.set_yticks([])
        else:
            ax.plot(found.samples[first][:_DOTS], found.samples[second][:_DOTS], ".", markersize=2, alpha=0.3)
            ax.plot(found.best[first], found.best[second], "+", color="C3", markersize=10)
            ax.set(ylabel=label(second, 20) if column == 0 else "")
            ax.tick_params(labelleft=column == 0)
            ax.yaxis.get_offset_text().set_visible(column == 0)
        ax.set(xlabel=label(first, 20) if row == len(names) - 1 else "")
        ax.locator_params(nbins=3)
    return figure
