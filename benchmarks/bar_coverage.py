"""The coverage of the 95% bars at new rows, for each way of fitting and each layout of the rows.

Usage: python benchmarks/bar_coverage.py [--seeds N ...] [--ways NAME ...]
"""

import argparse
import itertools
import warnings
from collections.abc import Callable

import numpy as np
from common import show
from honesty import FUNCTIONS

from vkoga2l import TwoLayerRegressor

# The rows, and the estimator's parameters.
WAYS = {
    "exact": (120, {}),
    "sparse": (300, {"max_centers": 40, "options": {"refine.enabled": False}}),
    "many rows": (3000, {"max_centers": 60, "options": {"few_rows.enabled": False}}),
    "gradients": (60, {}),
    "base model": (40, {}),
}
LAYOUTS = ("plain", "weights", "groups", "grid")
NEW_ROWS = 1000


def drawn(layout: str, rows: int, noise: float, function: Callable, generator: np.random.Generator) -> tuple:
    """x, y and the other arguments of fit.

    Without noise, the weights all but ignore a corner and the groups are arbitrary batches. With noise,
    the weights are its inverse variance and the groups are curves along the first input.
    """
    x, arguments, scale = generator.uniform(size=(rows, 3)), {}, 1.0
    if layout == "grid":
        x = np.array(list(itertools.product(np.linspace(0, 1, round(rows ** (1 / 3))), repeat=3)))
    elif layout == "weights":
        weights = generator.lognormal(0, 1, rows) if noise else np.where(x[:, 0] > 0.7, 1e-8, 1)
        arguments["sample_weight"], scale = weights, (weights.mean() / weights) ** 0.5
    elif layout == "groups":
        arguments["groups"] = groups = np.arange(rows) // max(3, rows // 100)
        x[:, 1:] = x[groups, 1:] if noise else x[:, 1:]
    return x, function(x) + noise * scale * generator.normal(size=len(x)), arguments


def coverage(way: str, layout: str, name: str, noise: float, seed: int) -> float:
    generator, (rows, parameters) = np.random.default_rng(seed), WAYS[way]
    coefficients = generator.uniform(0.7, 1.4, 3)

    def function(x: np.ndarray) -> np.ndarray:
        return FUNCTIONS[name](x, coefficients)

    x, y, arguments = drawn(layout, rows, noise, function, generator)
    if way == "gradients":
        slopes = [(function(x + step) - function(x - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
        arguments["jacobian"] = np.stack(slopes, 1) + noise * generator.normal(size=x.shape)
    if way == "base model":
        cheap = generator.uniform(size=(150, 3))
        values = (
            0.8 * function(cheap) + 0.2 * np.sin(2 * cheap[:, 1]) + 2 * noise * generator.normal(size=150)
        )
        parameters = {"base_model": TwoLayerRegressor().fit(cheap, values)}
    model = TwoLayerRegressor(random_state=seed, **parameters).fit(x, y, **arguments)
    new = generator.uniform(size=(NEW_ROWS, 3))
    (low, high), truth = model.predict_interval(new), function(new) + noise * generator.normal(size=NEW_ROWS)
    return float(np.mean((low <= truth) & (truth <= high)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    table = []
    for way in given.ways:
        table.append([way])
        for layout in LAYOUTS:
            cases = itertools.product(FUNCTIONS, (0.0, 0.03), given.seeds)
            found = [coverage(way, layout, *case) for case in cases]
            table[-1].append(f"{np.mean(found):.1%} ({min(found):.0%})")
    show("Mean coverage, and the least of any fit", ["way of fitting", *LAYOUTS], table)
