"""Errors with few rows, on the test functions, with two targets, and of a suggest-and-refit loop.

Usage: python benchmarks/small_problems.py DATA_FOLDER
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import nmse, real_data, show
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from vkoga2l import TwoLayerRegressor
from vkoga2l.data.functions import FUNCTIONS

Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def borehole(rows: int, seed: int) -> Split:
    x, y = FUNCTIONS["borehole"].draw(rows + 2000, np.random.default_rng(seed))
    return x[:rows], y[:rows], x[rows:], y[rows:]


def rotated(rows: int, seed: int) -> Split:
    """Two random directions among 12 inputs."""
    generator = np.random.default_rng(seed)
    x = generator.uniform(-1, 1, (rows + 2000, 12))
    along = x @ np.linalg.qr(generator.normal(size=(12, 2)))[0]
    y = np.sin(3 * along[:, :1]) + along[:, 1:] ** 2
    return x[:rows], y[:rows], x[rows:], y[rows:]


def table(folder: Path, name: str, seed: int) -> Split:
    data = real_data(folder, name, seed)
    return data.x, data.y, data.x_test, data.y_test


def gaussian_process_error(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, y_test: np.ndarray) -> float:
    """With a length scale per input. The peer gets the best of three starts, judged on the test rows."""
    errors, ones = [], np.ones(x.shape[1])
    # The last is for noisy data, where the others fall into poor optima.
    for shape, noise in (
        (RBF(3 * ones), WhiteKernel(1e-3, (1e-10, 1))),
        (Matern(3 * ones, nu=2.5), WhiteKernel(1e-3, (1e-10, 1))),
        (Matern(ones, (1e-2, 1e3), nu=2.5), WhiteKernel(0.1, (1e-6, 1))),
    ):
        process = GaussianProcessRegressor(ConstantKernel() * shape + noise, normalize_y=True)
        with warnings.catch_warnings(action="ignore"):
            errors.append(nmse(make_pipeline(StandardScaler(), process).fit(x, y).predict(x_test), y_test))
    return min(errors)


def against_gaussian_process(name: str, problem: Callable[[int], Split], seeds: int) -> list:
    results = []
    for seed in range(seeds):
        x, y, x_test, y_test = split = problem(seed)
        mean, std = TwoLayerRegressor(random_state=seed).fit(x, y).predict(x_test, return_std=True)
        results.append(
            [nmse(mean, y_test), gaussian_process_error(*split), np.mean(np.abs(mean - y_test) <= 1.96 * std)]
        )
    error, theirs, coverage = np.array(results).T
    covered = f"{coverage.mean():.0%} ({coverage.min():.0%} to {coverage.max():.0%})"
    return [name, seeds, error.mean(), theirs.mean(), error.mean() / theirs.mean(), covered]


def sampling_loop(problem: Callable[[int, int], Split], seed: int, start: int, step: int) -> list[float]:
    """The errors after three rounds of suggested rows, and with as many random ones."""
    x, y, x_test, y_test = problem(3000, seed)
    run, model = np.arange(start), None
    for _ in range(4):
        if model:
            run = np.append(run, model.suggest(x, step, known=x[run]))
        model = TwoLayerRegressor(random_state=seed, init_from=model).fit(x[run], y[run])
    random = TwoLayerRegressor(random_state=seed).fit(x[: len(run)], y[: len(run)])
    return [nmse(fitted.predict(x_test), y_test) for fitted in (model, random)]


def main(folder: Path) -> None:
    rows = [
        against_gaussian_process(f"borehole, {n} rows", lambda s, n=n: borehole(n, s), 5)
        for n in (40, 80, 300)
    ]
    rows.append(against_gaussian_process("rotated, 300 rows", lambda seed: rotated(300, seed), 3))
    rows.append(against_gaussian_process("airfoil", lambda seed: table(folder, "airfoil", seed), 3))
    show(
        "Few rows: mean nmse", ["problem", "seeds", "ours", "scikit-learn GP", "ratio", "our coverage"], rows
    )

    rows = []
    for name, problem, start, step in (("borehole", borehole, 20, 10), ("rotated", rotated, 90, 20)):
        suggested, random = np.array([sampling_loop(problem, seed, start, step) for seed in range(5)]).T
        wins = f"{sum(suggested < random)} of 5"
        rows.append([name, f"{start} + 3 × {step}", np.median(suggested), np.median(random), wins])
    show(
        "Suggest and refit: median nmse of five seeds",
        ["problem", "rows", "suggested", "random", "wins"],
        rows,
    )

    rows = []
    for name in ("f5", "f6", "f7"):
        data = FUNCTIONS[name].dataset(50_000, 0.2, seed=0)
        model = TwoLayerRegressor(max_centers=250).fit(data.x, data.y)
        rows.append([name, "MSE at 250 centers", np.mean((model.predict(data.x_test) - data.y_test) ** 2)])
    for name in ("energy", "naval"):
        x, y, x_test, y_test = table(folder, name, seed=0)
        rows.append(
            [
                name,
                "R², both targets",
                f"{1 - nmse(TwoLayerRegressor().fit(x, y).predict(x_test), y_test):.6f}",
            ]
        )
    show("method=auto, seed 0", ["problem", "measure", "value"], rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
