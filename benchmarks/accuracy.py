"""Large tables: each effort beside the paper's method and other libraries.

Each result is saved as it comes, and is used again only by the code that gave it.
"""

import argparse
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import real_data, show
from peers import PEERS
from saved import our_version, saved
from timed_fit import Figures, judged, ours, warm_up

from vkoga2l.reporting.style import drawing, panels, png

SETS = ["fried", "diamonds", "sgemm", "kin40k", "pol", "protein"]
SWITCHES = {
    "deep": ("deep.min_rows", None),
    "widths": ("refine.widths", False),
    "refinement": ("refine.enabled", False),
    "warps": ("warp.enabled", False),
}
OURS: dict[str, dict[str, Any]] = {
    "low": {"effort": "low"},
    **{f"normal-{size}": {"max_centers": size} for size in (25, 100, 500)},
    "high": {"effort": "high"},
    "paper": {"method": "paper", "max_centers": 1000},
    # Each of these switches off one more stage.
    **{
        f"no-{stage}-100": {"max_centers": 100, "options": dict(list(SWITCHES.values())[:count])}
        for count, stage in enumerate(SWITCHES, 1)
    },
}
MODELS = [*OURS, *PEERS]
# The models of one line in the plot.
LINES = {
    "effort=normal": ["normal-25", "normal-100", "normal-500"],
    "effort=low": ["low"],
    "effort=high": ["high"],
    "method=paper": ["paper"],
    **{name: [name] for name in PEERS},
}

Results = dict[str, dict[str, dict[str, Figures]]]  # By set, model and seed.


def measure(model: str, data: Any, seed: int) -> Figures:
    if model in OURS:
        return ours(data, OURS[model] | {"random_state": seed})
    start = time.perf_counter()
    predict, size = PEERS[model](data.x, data.y[:, 0])
    return judged(data, predict, time.perf_counter() - start, size)


def mean(of_set: dict[str, dict[str, Figures]], model: str, key: str) -> float | None:
    values = [figures[key] for figures in of_set.get(model, {}).values() if key in figures]
    return float(np.mean(values)) if values else None


def tables(results: Results) -> None:
    models = [model for model in MODELS if any(model in by_model for by_model in results.values())]
    for key in ("nmse", "fit, s", "predict, µs a row", "kB", "coverage"):
        rows = [
            [model, *(mean(by_model, model, key) or "" for by_model in results.values())] for model in models
        ]
        show(f"{key}, mean over seeds", ["model", *results], rows)
    rows = [[model, *(len(by_model.get(model, ())) for by_model in results.values())] for model in models]
    show("Seeds", ["model", *results], rows)


def plot(results: Results, key: str, path: Path) -> None:
    """A model without centers is a level line among those that have some."""
    with drawing():
        figure, axes = panels(len(results), width=3.4, height=2.8)
        legend = {}
        for ax, (name, by_model) in zip(axes, results.items(), strict=True):
            for number, (label, models) in enumerate(LINES.items()):
                x, y = (
                    [mean(by_model, model, k) for model in models if model in by_model] for k in (key, "nmse")
                )
                style = {"color": f"C{number}", "marker": "ov^sDPX*ph"[number]}
                if None in x:
                    legend[label] = ax.axhline(y[0], linestyle="--", linewidth=1, color=style["color"])
                elif x:
                    legend[label] = ax.plot(x, y, **style)[0]
            ax.set(title=name, xscale="log", yscale="log", xlabel=key, ylabel="test MSE / variance")
        figure.legend(legend.values(), legend, loc="outside upper center", ncols=min(5, 2 * len(results)))
        path.write_bytes(png(figure))


def main(arguments: argparse.Namespace) -> None:
    results: Results = {}
    warm_up()
    for seed in arguments.seeds:
        for name in arguments.sets:
            data = real_data(arguments.data, name, seed)
            for model in arguments.models:
                key, compute = f"{name}-{model}-{seed}", partial(measure, model, data, seed)
                figures = saved(arguments.results, our_version(), key, compute)
                results.setdefault(name, {}).setdefault(model, {})[str(seed)] = figures
                rounded = {key: float(f"{value:.3g}") for key, value in figures.items()}
                print(name, model, seed, rounded, flush=True)
    print(f"vkoga2l {our_version()}")
    tables(results)
    if arguments.plot:
        plot(results, "centers", arguments.plot)
        plot(results, "fit, s", arguments.plot.with_stem(f"{arguments.plot.stem}_time"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with <set>.parquet")
    parser.add_argument("--sets", nargs="+", default=SETS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--results", type=Path, default=Path("outputs/accuracy"))
    parser.add_argument("--plot", type=Path, help="error by centers; <name>_time.png gets error by fit time")
    main(parser.parse_args())
