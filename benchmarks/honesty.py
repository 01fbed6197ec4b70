"""Whether the reported errors and the error bars hold at new points, on studies with known truth.

Usage: python benchmarks/honesty.py [SIMULATIONS_FOLDER] [--seeds N] [--families NAME ...]
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
from common import show

from vkoga2l import TwoLayerRegressor

# Each takes the unit cube, of two inputs or more, and coefficients that the seed draws.
FUNCTIONS = {
    "waves": lambda x, a: np.sin(3 * a[0] * x[:, 0] + a[1]) * np.cos(2 * a[2] * x[:, 1]) + x[:, -1] ** 2,
    "peak": lambda x, a: np.exp(-3 * a[0] * ((x - 0.4 * a[1]) ** 2).sum(1)),
    "ratio": lambda x, a: (1 + a[0] * x[:, 0]) ** 2 / (0.5 * a[1] + x[:, 1]) + np.sqrt(0.2 + x[:, -1]),
    "front": lambda x, a: np.tanh(3 * a[0] * (x[:, 0] + 0.5 * x[:, 1] - 0.7 * a[1])) + 0.5 * x[:, -1],
}
NEW_ROWS = 1000


def grid(levels: int, inputs: int):
    return lambda generator: (
        np.array(list(itertools.product(np.linspace(0, 1, levels), repeat=inputs))),
        0.0,
    )


def curves(designs: int, inputs: int, times: int):
    def draw(generator):
        rows = generator.uniform(size=(designs, inputs)).repeat(times, 0)
        return np.column_stack([np.tile(np.linspace(0, 1, times), designs), rows]), 0.0

    return draw


def repeated(rows: int, times: int, noise: float):
    return lambda generator: (np.tile(generator.uniform(size=(rows, 3)), (times, 1)), noise)


FAMILIES = {
    "grid 3^4": grid(3, 4),
    "grid 4^4": grid(4, 4),
    "grid 5^3": grid(5, 3),
    "grid 7^3": grid(7, 3),
    "grid 10^2": grid(10, 2),
    "curves 12 x 30": curves(12, 2, 30),
    "curves 20 x 40": curves(20, 3, 40),
    "copies": repeated(60, 2, 0.05),
    "replicates": repeated(40, 3, 0.05),
}


def drawn(family: str, function: str, seed: int) -> tuple[np.ndarray, ...]:
    """The runs and their values, and new points inside their range with theirs."""
    generator = np.random.default_rng(seed)
    coefficients, (x, noise) = generator.uniform(0.7, 1.4, 3), FAMILIES[family](generator)
    new = generator.uniform(x.min(0), x.max(0), (NEW_ROWS, x.shape[1]))
    y, truth = (
        FUNCTIONS[function](rows, coefficients) + noise * generator.normal(size=len(rows))
        for rows in (x, new)
    )
    if family == "copies":
        y[len(y) // 2 :] = y[: len(y) // 2]
    return x, y, new, truth


def study(family: str, function: str, seed: int) -> list[float]:
    """Coverage, the bars over the true errors, and the reported nmse over the true one."""
    x, y, new, truth = drawn(family, function, seed)
    model = TwoLayerRegressor(random_state=seed).fit(x, y)
    mean, std = model.predict(new, return_std=True)
    mse = np.mean((mean - truth) ** 2)
    reported = model.new_design_nmse_ * y.var()
    return [np.mean(np.abs(mean - truth) <= 1.96 * std), np.sqrt(np.mean(std**2) / mse), reported / mse]


def generated(families: list[str], seeds: int) -> None:
    rows, everything = [], []
    for family in families:
        found = np.array([study(family, name, seed) for name in FUNCTIONS for seed in range(seeds)])
        everything.append(found)
        rows.append([family, *summary(found)])
    header = [
        "family",
        "coverage",
        "bars / error, median",
        "largest",
        "reported / true nmse, median",
        "range",
        "within 10×",
    ]
    show("At new points inside the range", header, [*rows, ["all", *summary(np.vstack(everything))]])


def summary(found: np.ndarray) -> list:
    coverage, width, ratio = found.T
    close = np.sum((ratio > 0.1) & (ratio < 10))
    spread = f"{ratio.min():.2g} to {ratio.max():.2g}"
    return [
        f"{coverage.mean():.0%}",
        np.median(width),
        width.max(),
        np.median(ratio),
        spread,
        f"{close} of {len(ratio)}",
    ]


def held_out(x: np.ndarray, y: np.ndarray, out: np.ndarray, **fitting) -> list:
    model = TwoLayerRegressor().fit(x[~out], y[~out], **fitting)
    mean, std = model.predict(x[out], return_std=True)
    true = float(np.mean((mean - y[out]) ** 2 / y[~out].var(0)))
    return [f"{np.mean(np.abs(mean - y[out]) <= 1.96 * std):.0%}", model.new_design_nmse_, true]


def real(folder: Path) -> None:
    engine, flyer = (np.load(folder / f"{name}.npz") for name in ("b777_engine", "cu_flyer"))
    rows = []
    for number, column in enumerate(engine["X"].T, 1):
        # The file gives one level with different last digits.
        levels = np.unique(column.round(3))
        out = column.round(3) == levels[len(levels) // 2]
        rows.append(
            [f"b777_engine, the middle level of input {number}", *held_out(engine["X"], engine["Y"], out)]
        )
    times = np.arange(0, flyer["Y"].shape[1], 4)
    x = np.column_stack([flyer["X"][:200].repeat(len(times), 0), np.tile(times, 200)])
    y, run = flyer["Y"][:200, times].reshape(-1, 1), np.arange(200).repeat(len(times))
    for runs in (40, 120):
        rows.append([f"cu_flyer, {runs} runs of {len(times)} times", *held_out(x, y, run >= runs)])
    show("Real studies", ["held out", "coverage", "reported nmse", "true nmse"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulations", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--families", nargs="*", default=list(FAMILIES))
    arguments = parser.parse_args()
    if arguments.families:
        generated(arguments.families, arguments.seeds)
    if arguments.simulations:
        real(arguments.simulations)
