"""Whether the intervals of `calibrate` hold the truth, and how wide they are beside the exact posterior's.

Usage: python benchmarks/calibration.py [SOLVERS_FOLDER] [--problems N] [--first SEED]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import polars as pl
from common import show
from saved import our_version
from scipy.special import softmax
from scipy.stats import qmc

from vkoga2l import TwoLayerRegressor

# Each takes three inputs in the unit cube, and the coordinate t of the measurements.
FUNCTIONS = {
    "decay": lambda a, b, c, t: (1 + a) * np.exp(-(1 + 3 * b) * t) + c * t,
    "oscillator": lambda a, b, c, t: np.exp(-2 * a * t) * np.cos((4 + 4 * b) * t + c),
    "peak": lambda a, b, c, t: (1 + b) * np.exp(-(((t - 0.3 - 0.4 * a) / (0.15 + 0.15 * c)) ** 2)),
    "growth": lambda a, b, c, t: (1 + c) / (1 + np.exp(-(6 + 8 * b) * (t - 0.3 - 0.4 * a))),
}
NAMES = ["a", "b", "c"]
# Each model is calibrated once for each of these noises, to another truth.
NOISES = (0.002, 0.003, 0.005, 0.01, 0.03, 0.1, 0.15)
# The model's error is negligible below this share of the noise.
NEGLIGIBLE = 0.1
# The true inputs, the ranges that the runs were drawn from, and the 95% intervals of emcee on PyBaMM itself.
BATTERY = {
    "Dn": (2.2e-14, "5e-15:1e-13:log", (1.96e-14, 2.90e-14)),
    "Dp": (5e-15, "2e-15:2e-14:log", (4.70e-15, 5.14e-15)),
    "kn": (1.3, "0.3:3:log", (0.43, 2.82)),
    "eps_n": (0.70, "0.62:0.75", (0.692, 0.704)),
    "Rc": (0.008, "0:0.02", (0.0, 0.0125)),
}


def results(seed: int, designs: np.ndarray, t: np.ndarray) -> np.ndarray:
    """(designs, points): a function plus a ripple, which few runs miss. A lacking input is one half."""
    generator, function = np.random.default_rng([seed, 1]), list(FUNCTIONS.values())[seed % len(FUNCTIONS)]
    full = np.column_stack([designs, np.full((len(designs), 3 - designs.shape[1]), 0.5)])
    ripple = np.sin(full @ generator.normal(0, 7, (3, 1)) + generator.normal(0, 5) * t)
    return function(*full.T[:, :, None], t) + 10 ** generator.uniform(-3, -1.5) * ripple


def exact_widths(seed: int, t: np.ndarray, y: np.ndarray, noise: float, unknowns: int) -> np.ndarray:
    """Of the 95% intervals with the function itself, by quadrature on ever smaller boxes."""
    unit, low, high = qmc.Sobol(unknowns, rng=0).random_base2(14), np.zeros(unknowns), np.ones(unknowns)
    for _ in range(4):
        designs = low + unit * (high - low)
        logs = -np.square((results(seed, designs, t) - y) / noise).sum(1) / 2
        likely = designs[logs >= min(logs.max() - 12, np.sort(logs)[-50])]
        low, high = likely.min(0), likely.max(0)
    ends = np.quantile(designs, [0.025, 0.975], axis=0, weights=softmax(logs), method="inverted_cdf")
    return ends[1] - ends[0]


def problem(seed: int) -> list[dict]:
    """The calibrations of one model. It has a curve along t for each run, or else a target for each t."""
    generator = np.random.default_rng(seed)
    is_curve = seed % 3 == 0
    unknowns = 2 if is_curve else int(generator.integers(2, 4))
    runs, names = round(15 * ((20 if is_curve else 100) / 15) ** generator.random()), NAMES[:unknowns]
    designs = qmc.LatinHypercube(unknowns, rng=generator).random(runs)
    t = np.linspace(0, 1, 7) if is_curve else np.linspace(0.2, 0.8, 3)
    inputs, outputs = dict(zip(names, designs.T, strict=True)), results(seed, designs, t)
    if is_curve:
        inputs = {key: column.repeat(len(t)) for key, column in inputs.items()} | {"t": np.tile(t, runs)}
        outputs, t = outputs.ravel(), np.sort(generator.random(20))
    model, found = TwoLayerRegressor(random_state=seed).fit(inputs, outputs), []
    for noise in NOISES:
        truth = generator.random((1, unknowns))
        exact = results(seed, truth, t)[0]
        y, at = exact + noise * generator.normal(size=len(t)), dict(zip(names, truth.T, strict=True))
        if is_curve:
            measured, at = {"t": t, "y": y}, {key: one.repeat(len(t)) for key, one in at.items()} | {"t": t}
        else:
            measured = {f"y{number}": [value] for number, value in enumerate(y, 1)}
        is_estimated = is_curve and generator.random() < 0.5
        fit = model.calibrate(measured, None if is_estimated else noise, dict.fromkeys(names, (0, 1)))
        low, high = np.array(list(fit.interval.values())).T
        found.append(
            {
                "held": (low <= truth[0]) & (truth[0] <= high),
                "widths": (high - low) / exact_widths(seed, t, y, noise, unknowns),
                "error": np.sqrt(np.mean((model.predict(at).ravel() - exact) ** 2)) / noise,
                "is_curve": is_curve,
                "is_estimated": is_estimated,
                "notices": " ".join(fit.notices),
            }
        )
    return found


def generated(seeds: range) -> None:
    found = [one for seed in seeds for one in problem(seed)]
    kinds = {
        "all": found,
        "model's error above the noise": [one for one in found if one["error"] > 1],
        "model's error negligible, noise given": [
            one for one in found if one["error"] < NEGLIGIBLE and not one["is_estimated"]
        ],
        "curves": [one for one in found if one["is_curve"]],
        "noise estimated": [one for one in found if one["is_estimated"]],
    }
    rows = []
    for kind, some in kinds.items():
        if some:
            held, widths = (np.concatenate([one[key] for one in some]) for key in ("held", "widths"))
            said = [sum(text in one["notices"] for one in some) for text in ("not converged", "No inputs")]
            rows.append([kind, len(some), f"{held.mean():.1%}", *np.quantile(widths, [0.5, 0.9, 1]), *said])
    header = ["calibrations", "count", "held", "width / exact, median", "90%", "largest"]
    show("Generated calibrations", [*header, "not converged", "called unexplained"], rows)


def battery(folder: Path) -> None:
    runs, start = pl.read_parquet(folder / "battery_80.parquet"), time.process_time()
    model = TwoLayerRegressor().fit(runs.drop("run", "V"), runs["V"])
    fitted, priors = time.process_time(), {name: prior for name, (_, prior, _) in BATTERY.items()}
    fit = model.calibrate(pl.read_csv(folder / "battery_measured.csv"), {"V": 0.005}, priors)
    taken = time.process_time() - fitted
    title = f"The battery: the fit took {fitted - start:.0f} s, and calibrate {taken:.0f} s"
    show_intervals(title, fit.interval)
    print(*fit.notices, sep="\n")


def battery_study(folder: Path, seed: int) -> None:
    """`vkoga2l run` with `match`, on PyBaMM itself."""
    keys = {
        "inputs": {name: prior for name, (_, prior, _) in BATTERY.items()},
        "targets": "V",
        "along": "t",
        "match": {"table": str(folder.resolve() / "battery_measured.csv"), "noise": {"V": 0.005}},
        "solver": [sys.executable, str(folder.resolve() / "battery.py"), "{inputs}", "{results}"],
        "runs": 60,
        "seed": seed,
    }
    with tempfile.TemporaryDirectory() as home:
        Path(home, "study.yaml").write_text(json.dumps(keys))
        began = time.perf_counter()
        command = [sys.executable, "-m", "vkoga2l", "run", "study.yaml", "-o", "study"]
        subprocess.run(command, cwd=home, check=True)
        samples = pl.read_csv(Path(home, "study", "samples.csv"))
    intervals = {name: np.quantile(samples[name], [0.025, 0.975]).tolist() for name in BATTERY}
    show_intervals(f"A study of 60 runs of the battery took {time.perf_counter() - began:.0f} s", intervals)


def show_intervals(title: str, intervals: dict) -> None:
    rows = [
        [name, truth, *intervals[name], float(np.ptp(intervals[name]) / np.ptp(exact))]
        for name, (truth, _, exact) in BATTERY.items()
    ]
    show(title, ["input", "truth", "low", "high", "width / exact"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", type=Path, nargs="?")
    parser.add_argument("--problems", type=int, default=15, help="each has seven calibrations")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--study", action="store_true", help="also run the battery itself, which needs pybamm"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(f"vkoga2l {our_version()}")
    if arguments.problems:
        generated(range(arguments.first, arguments.first + arguments.problems))
    if arguments.solvers:
        battery(arguments.solvers)
    if arguments.solvers and arguments.study:
        battery_study(arguments.solvers, arguments.first)
