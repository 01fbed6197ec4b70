"""vkoga2l beside GPyTorch, LightGBM and scikit-learn on the same splits, and what each stage contributes.

Usage: python benchmarks/accuracy.py DATA_FOLDER [--sets NAME ...] [--plot FILE]
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import file_bytes, nmse, real_data, seconds, show, synthetic
from peers import PEERS

from vkoga2l import TwoLayerRegressor
from vkoga2l.reporting.style import drawing, panels, render

SETS = ["fried", "diamonds", "sgemm", "kin40k", "pol", "protein"]
BUDGETS, SEEDS = (25, 100, 500), (0, 1, 2)
# From the last stage backwards: each line switches off one more.
WITHOUT = {
    "+ refinement": {},
    "+ chosen smoothness": {"refine.enabled": False},
    "+ warps": {"kernel": "matern", "kernel.nu": 2.5},
    "+ least squares": {"warp.enabled": False},
    "large batches, learned λ, Matérn 5/2, blocks": {"least_squares.enabled": False},
}


def ours(data: Any, **parameters: Any) -> dict[str, float]:
    model = TwoLayerRegressor(**parameters)
    fit = seconds(lambda: model.fit(data.x, data.y))
    mean, std = model.predict(data.x_test, return_std=True)
    coverage = float(np.mean(np.abs(mean - data.y_test) <= 1.96 * std))
    return judged(data, model.predict, fit, file_bytes(model)) | {"coverage": coverage}


def peer(data: Any, name: str) -> dict[str, float]:
    start = time.perf_counter()
    predict, size = PEERS[name](data.x, data.y[:, 0])
    return judged(data, predict, time.perf_counter() - start, size)


def judged(data: Any, predict: Any, fit: float, size: int) -> dict[str, float]:
    each = 1e6 * seconds(lambda: predict(data.x_test), 2) / len(data.x_test)
    return {
        "nmse": nmse(predict(data.x_test), data.y_test),
        "fit, s": fit,
        "predict, µs a row": each,
        "kB": round(size / 1e3),
    }


def contributions(data: Any, whole: float) -> dict[str, float]:
    errors, options = {}, {}
    for stage, off in WITHOUT.items():
        options |= off
        errors[stage] = ours(data, max_centers=100, options=options)["nmse"] if off else whole
    return dict(reversed(errors.items()))


def plot(first_split: dict[str, dict[str, dict[str, float]]], path: Path) -> None:
    with drawing():
        figure, axes = panels(len(first_split), width=3.4, height=2.6)
        for ax, (name, results) in zip(axes, first_split.items(), strict=True):
            ax.plot(
                BUDGETS, [results[f"auto, {size}"]["nmse"] for size in BUDGETS], "o-", label="method=auto"
            )
            ax.plot(1000, results["paper, 1000"]["nmse"], "s", label="method=paper")
            for model, marker in zip(PEERS, "^-v", strict=True):
                error, label = results[model]["nmse"], model.split(",")[0]
                ax.plot(
                    *([(20, 1200), (error, error), "--"] if marker == "-" else [500, error, marker]),
                    label=label,
                )
            ax.set(title=name, xscale="log", yscale="log", xlabel="centers", ylabel="test MSE / variance")
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
        path.write_bytes(render(figure, "png"))


def main(arguments: argparse.Namespace) -> None:
    TwoLayerRegressor(max_centers=5).fit(*synthetic(20, 2))  # Pays for the imports.
    means, first_split, stages = [], {}, {}
    for name in arguments.sets:
        splits = [real_data(arguments.data, name, seed) for seed in SEEDS]
        runs = {
            size: [
                ours(splits[seed], max_centers=size, random_state=seed)
                for seed in (SEEDS if size >= 100 else SEEDS[:1])
            ]
            for size in BUDGETS
        }
        averaged = [
            float(np.mean([run[key] for run in runs[size]]))
            for key in ("nmse", "fit, s")
            for size in (100, 500)
        ]
        covered = [run["coverage"] for size in (100, 500) for run in runs[size]]
        means.append([name, *averaged, f"{min(covered):.1%} to {max(covered):.1%}"])
        results = {f"auto, {size}": own[0] for size, own in runs.items()}
        results["paper, 1000"] = ours(splits[0], method="paper", max_centers=1000)
        first_split[name] = results | {model: peer(splits[0], model) for model in PEERS}
        stages[name] = contributions(splits[0], runs[100][0]["nmse"])
        print(means[-1], first_split[name], flush=True)

    header = ["set", "nmse, 100", "nmse, 500", "fit, 100, s", "fit, 500, s", "coverage"]
    show("method=auto, mean of three seeds", header, means)
    models = list(first_split[arguments.sets[0]])
    for key in ("nmse", "fit, s", "predict, µs a row", "kB"):
        rows = [[model, *(own[model][key] for own in first_split.values())] for model in models]
        show(f"First split: {key}", ["model", *arguments.sets], rows)
    rows = [[stage, *(own[stage] for own in stages.values())] for stage in reversed(WITHOUT)]
    show("First split, 100 centers: nmse as stages are added", ["stage", *arguments.sets], rows)
    if arguments.plot:
        plot(first_split, arguments.plot)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--sets", nargs="+", default=SETS)
    parser.add_argument("--plot", type=Path)
    main(parser.parse_args())
