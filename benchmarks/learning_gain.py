"""Whether the cumulative power of a learned A foretells its gain over the best shape parameter ε.

Usage: python benchmarks/learning_gain.py DATA [--seed N]
"""

import argparse
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import nmse, real_data, show

from vkoga2l import TwoLayerRegressor
from vkoga2l.commands.using import whether_learning_pays
from vkoga2l.data.dataset import Dataset
from vkoga2l.data.functions import FUNCTIONS, Function

ROWS, TEST_ROWS, CENTERS, EPOCHS = 6000, 2000, 100, 12
SHAPES = np.geomspace(0.05, 3.1, 8)
CUBE = {f"x{number}": (-1.0, 1.0) for number in range(6)}
WIDTHS = np.linspace(1, 2, len(CUBE))
GENERATED = {
    "a radial bump": Function(lambda x: np.exp(-(x**2).sum(1)), CUBE),
    "a radial wave": Function(lambda x: np.cos(3 * np.linalg.norm(x, axis=1)), CUBE),
    "a sum of sines": Function(lambda x: np.sin(3 * x).sum(1), CUBE),
    "a bump of unequal widths": Function(lambda x: np.exp(-((x / WIDTHS) ** 2).sum(1)), CUBE),
    "a ridge": Function(lambda x: np.sin(x.sum(1)), CUBE),
    **{name: FUNCTIONS[name] for name in ("f5", "f6", "f7", "borehole")},
}
TABLES = ("fried", "kin40k", "sgemm", "diamonds", "protein", "airfoil", "pol")


def problems(folder: Path, seed: int) -> Iterator[tuple[str, Dataset]]:
    for name, function in GENERATED.items():
        yield name, function.dataset(ROWS + TEST_ROWS, TEST_ROWS / (ROWS + TEST_ROWS), seed)
    for name in TABLES:
        yield name, real_data(folder, name, seed)


def measured(data: Dataset, seed: int) -> tuple[str, float]:
    """The percentage points that `vkoga2l inspect` states, and the best ε's test error over that of A."""
    rows = np.random.default_rng(seed).permutation(len(data.x))[:ROWS]

    def fitted(options: dict) -> TwoLayerRegressor:
        model = TwoLayerRegressor(method="paper", max_centers=CENTERS, options=options, random_state=seed)
        return model.fit(data.x[rows], data.y[rows])

    # A smaller table gets as many steps.
    epochs = math.ceil(EPOCHS * ROWS / len(rows))
    learned = fitted({"rippa.epochs": epochs, "rippa.patience": epochs})
    fixed = [fitted({"metric.structure": "fixed", "metric.epsilon": float(shape)}) for shape in SHAPES]
    error, *others = (nmse(model.predict(data.x_test), data.y_test) for model in (learned, *fixed))
    points = re.search(r"(\d+) percentage points", whether_learning_pays(learned.inspect()))
    return points[1] if points else "", min(others) / error


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with <set>.parquet")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    table = [[name, *measured(data, given.seed)] for name, data in problems(given.data, given.seed)]
    show("Whether learning A pays", ["problem", "points above the diagonal", "gain"], table)
