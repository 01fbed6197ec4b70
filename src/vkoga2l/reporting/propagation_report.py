"""The page of `propagate`: the yield, histograms with the limits, and which tolerance matters most."""

from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure

from vkoga2l.decisions.propagation.propagation import Interval, Propagation
from vkoga2l.decisions.propagation.scenarios import scenarios
from vkoga2l.decisions.propagation.yields import Sample
from vkoga2l.decisions.space import Space
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.distributions import JointDistribution
from vkoga2l.reporting.report import page_template
from vkoga2l.reporting.style import data_url, drawing, label, panels
from vkoga2l.wording import decimals_for, percent

_MOST_HISTOGRAMS, _MOST_LISTED = 12, 50
_BLOCK_ROWS, _DRAWS, _BINS = 512, 100, 40
_LEAST_SHARE = 0.005


class _Histogram(NamedTuple):
    name: str
    values: np.ndarray  # (draws, rows). The first draw has no model error.
    limits: list[tuple[float, bool]]  # Each value, and whether it is an upper limit.


def chance_text(chance: float, interval: Interval) -> str:
    """A chance with its interval, as in `37% (95%: 21% to 55%)`."""
    low, middle, high = (
        percent(one, (interval[1] - interval[0]) / 2) for one in (interval[0], chance, interval[1])
    )
    return f"{middle} (95%: {low} to {high})"


def value_text(value: float, interval: Interval) -> str:
    """A number with its interval, and with no more digits than that supports."""
    decimals = decimals_for(max((interval[1] - interval[0]) / 2, 1e-6 * abs(value)), 300)
    low, middle, high = (f"{round(one, decimals) + 0:.8g}" for one in (interval[0], value, interval[1]))
    return f"{middle} ({low} to {high})"


def summary_sentences(found: Propagation) -> list[str]:
    """The yield, the limit that is missed most, and the input that matters most."""
    sentences, subject = [], "the targets"
    if chances := found.limit_chances:
        sentences.append(f"The yield is {chance_text(found.chance, found.chance_interval)}.")
        worst = min(chances, key=chances.__getitem__)
        if len(chances) > 1:
            met = chance_text(chances[worst], found.limit_chance_intervals[worst])
            sentences.append(
                f"The limit that is missed most is {worst}, which is met with a chance of {met}."
            )
        subject = "the results"
    name, share = next(iter(found.importance.items()))
    if share >= _LEAST_SHARE:
        sentences.append(
            f"The tolerance of {name} matters most to {subject}, with {share:.0%} of the scatter."
        )
    return sentences or ["The predictions do not vary noticeably under these inputs."]


def propagation_html(
    found: Propagation, saved: SavedModel, distribution: JointDistribution, aims: Aims, seed: int
) -> str:
    """One self-contained page."""
    with drawing():
        picture = data_url(_drawn(_histograms(saved, distribution, aims, seed)))
    return page_template("propagation.html.j2").render(
        found=found,
        sentences=summary_sentences(found),
        targets=saved.schema.targets[:_MOST_LISTED],
        inputs=distribution.texts,
        histograms=picture,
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


def _drawn(histograms: list[_Histogram]) -> Figure:
    figure, axes = panels(len(histograms), 3.6, 2.7)
    for ax, (name, values, limits) in zip(axes, histograms, strict=True):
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
