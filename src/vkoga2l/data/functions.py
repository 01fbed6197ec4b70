"""Built-in test functions, sampled uniformly."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vkoga2l.data.dataset import Dataset, inputs_notice
from vkoga2l.data.schema import Column, Schema
from vkoga2l.data.splitting import split_rows


def f5(x: np.ndarray) -> np.ndarray:
    return np.exp(-4 * (x - 0.5).sum(1) ** 2)


def f6(x: np.ndarray) -> np.ndarray:
    return np.exp(-4 * ((x[:, :5] - 0.5) ** 2).sum(1)) + 2 * np.abs(x[:, 0] - 0.5)


def f7(x: np.ndarray) -> np.ndarray:
    return np.exp(-((x - 0.5) ** 2).sum(1)) + np.exp(-9 * ((x[:, :2] - 0.3) ** 2).sum(1))


def friedman(x: np.ndarray) -> np.ndarray:
    """The function of Friedman (1991), which ignores all inputs after the fifth."""
    return 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]


def borehole(x: np.ndarray) -> np.ndarray:
    """Water flow through a borehole between two aquifers, in m³ a year."""
    rw, r, tu, hu, tl, hl, length, kw = x.T
    log_ratio = np.log(r / rw)
    return (
        2 * np.pi * tu * (hu - hl) / (log_ratio * (1 + 2 * length * tu / (log_ratio * rw**2 * kw) + tu / tl))
    )


@dataclass(frozen=True)
class Function:
    formula: Callable[[np.ndarray], np.ndarray]
    ranges: dict[str, tuple[float, float]]
    target: str = "y"
    noise: float = 0.0  # Its standard deviation.

    def draw(self, rows: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        low, high = np.array(list(self.ranges.values())).T
        x = generator.uniform(low, high, (rows, len(low)))
        y = self.formula(x)
        if self.noise:
            y = generator.normal(y, self.noise)
        return x, y[:, None]

    def dataset(self, rows: int, test_fraction: float, seed: int) -> Dataset:
        x, y = self.draw(rows, np.random.default_rng(seed))
        train, test = split_rows(rows, test_fraction, seed)
        schema = Schema(tuple(Column(name, "number") for name in self.ranges), (self.target,))
        return Dataset(schema, x[train], y[train], x[test], y[test], [inputs_notice(schema)])


def _unit_cube(inputs: int) -> dict[str, tuple[float, float]]:
    return {f"x{number}": (0.0, 1.0) for number in range(1, inputs + 1)}


_BOREHOLE_RANGES = {
    "rw": (0.05, 0.15),
    "r": (100.0, 50_000.0),
    "Tu": (63_070.0, 115_600.0),
    "Hu": (990.0, 1110.0),
    "Tl": (63.1, 116.0),
    "Hl": (700.0, 820.0),
    "L": (1120.0, 1680.0),
    "Kw": (9855.0, 12_045.0),
}

FUNCTIONS = {
    "f5": Function(f5, _unit_cube(5)),
    "f6": Function(f6, _unit_cube(6)),
    "f7": Function(f7, _unit_cube(7)),
    "friedman": Function(friedman, _unit_cube(10), noise=1.0),
    "borehole": Function(borehole, _BOREHOLE_RANGES, "flow"),
}
