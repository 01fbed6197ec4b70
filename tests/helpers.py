"""Small problems, and answers that owe nothing to the code under test."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch

from vkoga2l import TwoLayerRegressor
from vkoga2l.numerics.kernels import Kernel

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests/fixtures"
KERNELS = [
    *(Kernel("matern", order) for order in (0, 1, 2, 4)),
    Kernel("gaussian"),
    Kernel("inverse_multiquadric"),
    *(Kernel("wendland", order, 3) for order in range(4)),
]
# Every stage of method=auto for many rows, with little to do in each.
QUICK = {
    "few_rows.enabled": False,
    "rippa.epochs": 2,
    "rippa.steps_per_epoch": 10,
    "rippa.batch_size": 64,
    "deep.epochs": 2,
    "deep.steps_per_epoch": 10,
    "refine.epochs": 2,
    "refine.steps_per_epoch": 8,
    "refine.rows": 512,
}
QUICK_OVERRIDES = [f"{key}={value}" for key, value in QUICK.items()]


def uniform(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).uniform(-1, 1, shape))


def dense(kernel, a, b):
    return kernel((a[:, None] - b[None]).square().sum(-1))


def wave(rows, inputs=3, noise=0.0, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.uniform(-1, 1, (rows, inputs))
    return x, np.sin(2 * x[:, 0] + x[:, 1]) + x[:, 1] ** 2 + noise * generator.normal(size=rows)


def quick(centers=20, options=None, **parameters):
    return TwoLayerRegressor(max_centers=centers, options=QUICK | (options or {}), **parameters)


def nmse(model, x, y):
    return float(np.mean((model.predict(x) - y) ** 2) / np.var(y))


def finite_differences(function, x, steps):
    """(rows, outputs, inputs)"""
    moves = np.diag(np.broadcast_to(steps, x.shape[1]))
    slopes = [
        (function(x + move) - function(x - move)).reshape(len(x), -1) / (2 * move.sum()) for move in moves
    ]
    return np.stack(slopes, -1)


def metrics_in(folder):
    return json.loads((Path(folder) / "metrics.json").read_text())


def train_command(*overrides):
    return [sys.executable, str(ROOT / "train.py"), *map(str, overrides)]


def run(command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=240, check=False, **options)
