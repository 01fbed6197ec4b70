"""The figures and tables of the preset experiments, from the jobs of their sweeps."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from vkoga2l.files import write_atomically
from vkoga2l.model.storage.file import read_model
from vkoga2l.numerics.spectrum import Spectrum, largest_principal_angle
from vkoga2l.reporting.figures import draw_cumulative_power
from vkoga2l.reporting.style import drawing, panels, png
from vkoga2l.reporting.sweep import SweepJob, markdown_table

# The paper's ten log-spaced model sizes.
SIZES = (10, 17, 28, 46, 77, 129, 215, 359, 599, 1000)

Variants = dict[str, list[SweepJob]]  # The reruns of each variant, on one data set.
Outcome = tuple[dict[str, Figure], str]


def write_experiment(name: str, jobs: list[SweepJob], sweep: Path) -> str:
    """Write <name>.md and the figures from the jobs that succeeded, and return the table."""
    by_data: dict[str, Variants] = defaultdict(lambda: defaultdict(list))
    for job in jobs:
        if "test/mse" in job.metrics:
            by_data[job.choices["data"]][job.choices["variant"]].append(job)
    if not by_data:
        return ""
    with drawing():
        figures, table = EXPERIMENTS[name](by_data)
        for part, figure in figures.items():
            write_atomically(sweep / f"{name}_{part}.png", png(figure))
    write_atomically(sweep / f"{name}.md", table)
    return table


def _functions(by_data: dict[str, Variants]) -> Outcome:
    errors, error_axes = panels(len(by_data), width=3.6)
    entries, entry_axes = panels(len(by_data), width=3.6)
    rows = []
    for (data, variants), error_ax, entry_ax in zip(by_data.items(), error_axes, entry_axes, strict=True):
        _draw_curves(error_ax, variants, "centers/test_max_error", None)
        error_ax.set(title=data, ylabel="largest test error")
        learned, shapes = variants["learned"], _starting_with(variants, "shape")
        for job in learned[:1]:
            matrices = np.array(job.read("history.json")["A"])
            entry_ax.plot(matrices.reshape(len(matrices), -1), linewidth=0.8)
        entry_ax.set(title=data, xlabel="epoch", ylabel="entries of A")
        best = min(shapes.values(), key=lambda jobs: _mean(jobs, "test/mse"), default=[])
        search = sum(_mean(jobs, "seconds/fit") for jobs in shapes.values())
        learning = [
            _mean(learned, key) for key in ("test/mse", "test/max_error", "seconds/rippa", "seconds/greedy")
        ]
        epsilon = float(_spectrum(best[0]).singular_values[0]) if best else np.nan
        rows.append(
            [
                data,
                *_cells([*learning, epsilon, _mean(best, "test/mse"), _mean(best, "test/max_error"), search]),
            ]
        )
    header = [
        "MSE, learned A",
        "largest error",
        "s learning",
        "s greedy",
        "best ε",
        "its MSE",
        "its largest error",
        "s for all ε",
    ]
    return {"errors": errors, "entries": entries}, markdown_table(["function", *header], rows)


def _datasets(by_data: dict[str, Variants]) -> Outcome:
    errors, axes = panels(len(by_data), width=3.6)
    power, (power_ax,) = panels(1, width=5)
    rows = []
    for (data, variants), ax in zip(by_data.items(), axes, strict=True):
        budgets = sorted(
            (_mean(j, "centers"), _mean(j, "test/nmse")) for j in _starting_with(variants, "auto").values()
        )
        if budgets:
            ax.plot(*zip(*budgets, strict=True), "o-", color="C2", label="method=auto")
        curves = _draw_curves(ax, variants, "centers/test_nmse", SIZES)
        ax.set(title=data, ylabel="test MSE / variance")
        if learned := variants["learned"]:
            shares = np.mean([_spectrum(job).cumulative_power.numpy() for job in learned], 0)
            draw_cumulative_power(power_ax, shares, len(shares), data)
        shapes = [curve for variant, curve in curves.items() if variant.startswith("shape")]
        by_size = {
            "learned A": curves.get("learned", {}),
            "best ε": {size: min(curve.get(size, np.inf) for curve in shapes) for size in SIZES if shapes},
            "method=auto": {round(size): error for size, error in budgets},
        }
        rows += [
            [data, name, *_cells([curve.get(size, np.nan) for size in SIZES])]
            for name, curve in by_size.items()
        ]
    power_ax.legend()
    return {"errors": errors, "power": power}, markdown_table(["set", "model", *map(str, SIZES)], rows)


def _stability(by_data: dict[str, Variants]) -> Outcome:
    figure, axes = panels(2 * len(by_data), columns=2)
    rows = []
    for (data, variants), values_ax, angles_ax in zip(by_data.items(), axes[::2], axes[1::2], strict=True):
        by_folds = defaultdict(list)
        for job in (job for jobs in variants.values() for job in jobs):
            by_folds[job.config["rippa"]["folds"] or job.config["rippa"]["batch_size"]].append(_spectrum(job))
        most = max(by_folds)
        reference, inputs = by_folds[most], len(by_folds[most][0].directions)
        groups = {f"{folds} folds": by_folds[folds] for folds in sorted(by_folds, reverse=True)}
        axes_only = Spectrum(torch.ones(inputs), torch.eye(inputs, reference[0].directions.shape[1]).double())
        for name, spectra in {**groups, "identity": [axes_only] * len(reference)}.items():
            values = np.array([spectrum.singular_values.tolist() for spectrum in spectra])
            # Against another rerun, so that the most folds against themselves show the noise floor.
            others = [reference[(rerun + 1) % len(reference)] for rerun in range(len(spectra))]
            angles = np.array(
                [_angles(spectrum, other) for spectrum, other in zip(spectra, others, strict=True)]
            )
            for ax, samples in ((values_ax, values), (angles_ax, angles)):
                style = {"color": "0.5", "linestyle": ":"} if name == "identity" else {"marker": "."}
                (line,) = ax.plot(range(1, inputs + 1), samples.mean(0), label=name, **style)
                ax.fill_between(
                    range(1, inputs + 1), samples.min(0), samples.max(0), color=line.get_color(), alpha=0.15
                )
            rows.append(
                [data, name, " ".join(_cells(values.mean(0)[:5])), " ".join(_cells(angles.mean(0)[:5]))]
            )
        values_ax.set(title=data, xlabel="index", ylabel="singular value", yscale="log")
        angles_ax.set(
            title=data, xlabel="leading directions", ylabel=f"largest angle to {most} folds, degrees"
        )
        values_ax.legend()
    return {"spectra": figure}, markdown_table(
        ["set", "A from", "first singular values", "first angles, degrees"], rows
    )


def _parts(by_data: dict[str, Variants]) -> Outcome:
    reruns = defaultdict(list)
    for data, variants in by_data.items():
        for job in (job for jobs in variants.values() for job in jobs):
            # A part that the command line fixes is not swept.
            parts = job.choices | job.swept
            reruns[data, str(parts.get("layer", "")), str(parts.get("loss", ""))].append(job)
    layers = list(dict.fromkeys(layer for _, layer, _ in reruns))
    losses = list(dict.fromkeys(loss for _, _, loss in reruns))
    figure, axes = panels(len(by_data), width=3.6)
    rows = []
    for data, ax in zip(by_data, axes, strict=True):
        errors = [[_mean(reruns[data, layer, loss], "test/mse") for loss in losses] for layer in layers]
        rows += [[data, layer, *_cells(row)] for layer, row in zip(layers, errors, strict=True)]
        for number, (loss, column) in enumerate(zip(losses, np.transpose(errors), strict=True)):
            # Side by side, so that equal errors do not hide each other.
            shift = 0.4 * ((number + 0.5) / len(losses) - 0.5)
            ax.plot(np.arange(len(layers)) + shift, column, "o", label=loss)
        ax.set_xticks(range(len(layers)), layers)
        ax.set(
            title=data, xlabel="first layer", xlim=(-0.5, len(layers) - 0.5), ylabel="test MSE", yscale="log"
        )
    figure.legend(handles=list(axes[0].lines), loc="outside upper center", ncols=len(losses))
    header = ["function", "layer", *(f"MSE, {loss}" for loss in losses)]
    return {"errors": figure}, markdown_table(header, rows)


def _angles(first: Spectrum, second: Spectrum) -> list[float]:
    sizes = range(1, len(first.directions) + 1)
    return [largest_principal_angle(first.directions[:size], second.directions[:size]) for size in sizes]


def _draw_curves(
    ax: Any, variants: Variants, tag: str, sizes: tuple[int, ...] | None
) -> dict[str, dict[int, float]]:
    """The learned A and the shape parameters, each averaged over its reruns."""
    means = {}
    for variant, jobs in {**_starting_with(variants, "shape"), **_starting_with(variants, "learned")}.items():
        curves = [job.curve(tag) for job in jobs]
        common = [size for size in sizes or curves[0] if all(size in curve for curve in curves)]
        means[variant] = {size: float(np.mean([curve[size] for curve in curves])) for size in common}
        style = {"color": "0.65", "linewidth": 0.7, "label": "A = εI" if len(means) == 1 else None}
        ax.plot(
            common,
            list(means[variant].values()),
            **({"color": "C0", "label": "learned A"} if variant == "learned" else style),
        )
    ax.set(xlabel="centers", xscale="log", yscale="log")
    if not ax.figure.legends:
        ax.figure.legend(loc="outside upper center", ncols=3)
    return means


def _starting_with(variants: Variants, prefix: str) -> Variants:
    return {name: jobs for name, jobs in variants.items() if name.startswith(prefix) and jobs}


def _mean(jobs: list[SweepJob], metric: str) -> float:
    return float(np.mean([job.metrics.get(metric, np.nan) for job in jobs])) if jobs else np.nan


def _spectrum(job: SweepJob) -> Spectrum:
    return Spectrum.of(read_model(job.folder).predictor.leading().metric)


def _cells(values: Any) -> list[str]:
    return [f"{value:.3g}" if np.isfinite(value) else "" for value in values]


EXPERIMENTS: dict[str, Callable[[dict[str, Variants]], Outcome]] = {
    "functions": _functions,
    "datasets": _datasets,
    "stability": _stability,
    "parts": _parts,
}
