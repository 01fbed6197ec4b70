"""The page of `propagate`: the yield, histograms with the limits, and which tolerance matters most."""

from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from vkoga2l.decisions.propagation.propagation import Propagation, must_move, summary_sentences
from vkoga2l.decisions.propagation.scenarios import scenarios
from vkoga2l.decisions.propagation.yields import Sample
from vkoga2l.decisions.space import Space
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.distributions import JointDistribution
from vkoga2l.reporting.report import page_template
from vkoga2l.reporting.style import data_url, drawing, label, panels
from vkoga2l.wording import chance_text, value_text

_MOST_HISTOGRAMS, _MOST_LISTED = 12, 50
_BLOCK_ROWS, _DRAWS, _BINS = 512, 100, 40


class _Histogram(NamedTuple):
    name: str
    values: np.ndarray  # (draws, rows). The first draw has no model error.
    limits: list[tuple[float, bool]]  # Each value, and whether it is an upper limit.


def propagation_html(
    found: Propagation, saved: SavedModel, distribution: JointDistribution, aims: Aims, seed: int
) -> str:
    """One self-contained page."""
    with drawing():
        pictures = [data_url(_drawn(one)) for one in _histograms(saved, distribution, aims, seed)]
    return page_template("propagation.html.j2").render(
        found=found,
        sentences=summary_sentences(found),
        targets=saved.schema.targets[:_MOST_LISTED],
        inputs=distribution.texts,
        histograms=pictures,
        must_move=must_move(found),
        has_target_limits=bool(aims.target_limits),
        chance_text=chance_text,
        value_text=value_text,
    )


def _histograms(
    saved: SavedModel, distribution: JointDistribution, aims: Aims, seed: int
) -> list[_Histogram]:
    """The targets that have limits and the limits' formulas come first."""
    inputs, names = len(saved.schema.inputs), saved.schema.targets
    limits = aims.target_limits[:_MOST_HISTOGRAMS]
    involved = [
        column - inputs for limit in limits for column in sorted(limit.excess.columns) if column >= inputs
    ]
    targets = list(dict.fromkeys([*involved, *range(len(names))[:_MOST_HISTOGRAMS]]))
    sample = Sample.of(distribution, Space.of(saved, None), _BLOCK_ROWS, seed)
    predictive = saved.predictive.only(torch.tensor(sorted(targets), device="cpu"))
    y = predictive.transform.from_standard(
        torch.cat([*scenarios(predictive, saved.rows, sample.x, _DRAWS, seed)])
    )
    columns = dict(enumerate(sample.values.T)) | {
        inputs + target: y[:, :, index].numpy() for index, target in enumerate(sorted(targets))
    }

    of_targets = {
        inputs + target: _Histogram(names[target], columns[inputs + target], []) for target in targets
    }
    of_formulas = []
    for limit in limits:
        for named, other, is_upper in (
            (limit.smaller, limit.larger, True),
            (limit.larger, limit.smaller, False),
        ):
            if named.column in of_targets and not other.columns:
                of_targets[named.column].limits.append((float(other(())), is_upper))
                break
        else:
            of_formulas.append(_Histogram(f"margin of {limit.text}", -limit.excess(columns), [(0.0, False)]))
    return sorted([*of_targets.values(), *of_formulas], key=lambda one: not one.limits)[:_MOST_HISTOGRAMS]


def _drawn(histogram: _Histogram) -> Figure:
    (figure, (ax,)), (name, values, limits) = panels(1, 3.3, 2.6), histogram
    finite = values[np.isfinite(values)]
    first, last = np.quantile(finite, [0.005, 0.995]) if len(finite) else (0, 1)
    edges = np.histogram_bin_edges([], _BINS, (first, last))
    shares = 100 * np.array([np.histogram(draw, edges)[0] for draw in values]) / values.shape[1]
    low, high = np.quantile(shares[1:], [0.025, 0.975], axis=0)
    ax.stairs(high, edges, baseline=low, fill=True, color="C0", alpha=0.2)
    ax.stairs(shares[1:].mean(0), edges, color="C0", linewidth=1.6)
    for value, _ in limits:
        ax.axvline(value, color="C3")
    left, right = ax.get_xlim()
    for value, is_upper in limits:
        ax.axvspan(value, right if is_upper else left, color="C3", alpha=0.08, linewidth=0)
    ax.set(xlim=(left, right), xlabel=label(name), ylabel="% of the parts")
    ax.locator_params("x", nbins=5)
    return figure
