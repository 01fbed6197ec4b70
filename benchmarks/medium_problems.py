"""Tables and functions of a few thousand rows, on which the first layer limits the error."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

# The file, the number of the target, and the training rows.
TABLES = {
    "opamp gain": ("opamp_large", 0, 3000),
    "opamp margin": ("opamp_large", 2, 3000),
    "assemble_to_order": ("assemble_to_order", 0, 3000),
    "circuit_lna": ("circuit_lna", 2, 3000),
    "bike_frame": ("bike_frame", 0, 3000),
    "bwr_core": ("bwr_core", 0, 1200),
    "airfoil": ("airfoil", 0, 1200),
    "kin40k": ("kin40k", 0, 3000),
    "pol": ("pol", 0, 3000),
    "protein": ("protein", 0, 3000),
}
_TEST_ROWS = 3000


def robot(x: np.ndarray) -> np.ndarray:
    return abs((x[:, 4:] * np.exp(2j * np.pi * x[:, :4].cumsum(1))).sum(1))


def additive(x: np.ndarray) -> np.ndarray:
    i = np.arange(x.shape[1])
    return x[:, 0] * x[:, 1] + (np.sin((3 + i % 7) * x + i) / (1 + 0.1 * i)).sum(1)


def ripples(x: np.ndarray) -> np.ndarray:
    a, b, c = x.T
    return b + np.sin(20 * a * b) * np.cos(14 * c + 5 * a)


def sobol_g(x: np.ndarray) -> np.ndarray:
    k = np.array([0, 0.5, 1, 2, 3, 5, 8, 12, 20, 30, 50, 99])
    return ((abs(4 * x - 2) + k) / (1 + k)).prod(1)


def chain(x: np.ndarray) -> np.ndarray:
    x = 4 * x - 2
    return np.log1p((100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(1))


def kink(x: np.ndarray) -> np.ndarray:
    a, b, c, d, e = x.T
    return np.min([1 + 2 * a * b, 0.6 + 1.5 * c + d**2, 2.5 - a - c * e], 0)


def jump(x: np.ndarray) -> np.ndarray:
    a, b, c, d, _ = x.T
    return np.where(a + 0.6 * b**2 + 0.3 * c > 0.9, 2 + np.sin(3 * d), a * b + 0.5 * d)


def resonance(x: np.ndarray) -> np.ndarray:
    a, b, c, d, _ = x.T
    return (1 + c) / np.sqrt((1 - ((0.5 + a) / (0.8 + 0.4 * b)) ** 2) ** 2 + (0.06 + 0.1 * d) ** 2)


# Each with its number of inputs, all of which lie between 0 and 1.
FUNCTIONS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int]] = {
    function.__name__: (function, inputs)
    for function, inputs in (
        (robot, 8),
        (additive, 25),
        (ripples, 3),
        (sobol_g, 12),
        (chain, 16),
        (kink, 5),
        (jump, 5),
        (resonance, 5),
    )
}


def function_split(name: str, seed: int, rows: int = 3000) -> Split:
    """The training inputs and targets, and then the test ones."""
    function, inputs = FUNCTIONS[name]
    x = np.random.default_rng(seed).random((rows + _TEST_ROWS, inputs))
    y = function(x)
    return x[:rows], y[:rows], x[rows:], y[rows:]


def table_split(file: str, target: int, rows: int, seed: int, simulations: Path, data: Path) -> Split:
    """As `function_split`, for one target of a simulation study or a data set."""
    if (simulations / f"{file}.npz").exists():
        stored = np.load(simulations / f"{file}.npz")
        x, y = stored["X"].astype(float), stored["Y"].astype(float)[:, target]
    else:
        table = pl.read_parquet(data / f"{file}.parquet").to_dummies(pl.selectors.string()).to_numpy()
        x, y = table[:, :-1].astype(float), table[:, -1].astype(float)
    if file.startswith("opamp"):
        x = np.log(x)
    order = np.random.default_rng(seed).permutation(len(x))
    train, test = order[:rows], order[rows : rows + _TEST_ROWS]
    return x[train], y[train], x[test], y[test]
