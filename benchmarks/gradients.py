"""Gradients and two fidelities, beside SMT's GEKPLS, GENN and MFK.

Usage: python benchmarks/gradients.py SIMULATIONS_FOLDER [--parts NAME ...] [--no-peers]
"""

import argparse
import contextlib
import io
import warnings
from pathlib import Path

import numpy as np
import torch
from common import in_fresh_process, nmse, peak_megabytes, seconds, show
from scipy.stats import qmc
from studies import study
from timed_fit import warm_up

from vkoga2l import TwoLayerRegressor

# On [-1, 1]^d, with weights that fall from input to input.
FUNCTIONS = {
    "waves": lambda x, w: (w * torch.sin(2 * x + x.roll(1, 1))).sum(1),
    "ridges": lambda x, w: torch.tanh(2 * x @ w / w.norm()) + (x @ w.flip(0).cos() / len(w) ** 0.5) ** 2,
    "valley": lambda x, w: (w * (3 * (x.roll(1, 1) - x**2) ** 2 + (1 - x) ** 2)).sum(1),
}
SIZES = [(8, 25, 0.0), (8, 100, 0.05), (20, 50, 0.0), (20, 50, 0.05), (50, 25, 0.05), (50, 100, 0.0)]


def forrester(x):
    return (6 * x[:, 0] - 2) ** 2 * np.sin(12 * x[:, 0] - 4)


def currin(x):
    a, b = x[:, 0], np.maximum(x[:, 1], 1e-9)
    return (
        (1 - np.exp(-0.5 / b))
        * (2300 * a**3 + 1900 * a**2 + 2092 * a + 60)
        / (100 * a**3 + 500 * a**2 + 4 * a + 20)
    )


def park(x):
    return 2 / 3 * np.exp(x[:, 0] + x[:, 1]) - x[:, 3] * np.sin(x[:, 2]) + x[:, 2]


def borehole(x, top=2 * np.pi, offset=1.0):
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    rw, r, tu, hu, tl, hl, length, kw = (low + x * ([0.15, 5e4, 115600, 1110, 116, 820, 1680, 12045] - low)).T
    ratio = np.log(r / rw)
    return top * tu * (hu - hl) / (ratio * (offset + 2 * length * tu / (ratio * rw**2 * kw) + tu / tl))


CORNERS = 0.05 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
# Expensive and cheap functions, inputs, and the runs of each.
PAIRS = {
    "Forrester": (forrester, lambda x: 0.5 * forrester(x) + 10 * (x[:, 0] - 0.5) - 5, 1, 5, 15),
    "Currin": (currin, lambda x: np.mean([currin(x + step) for step in CORNERS], 0), 2, 8, 40),
    "Park": (park, lambda x: 1.2 * park(x) - 1, 4, 8, 40),
    "borehole": (borehole, lambda x: borehole(x, 5.0, 1.5), 8, 12, 80),
}


def drawn(name: str, rows: int, inputs: int, seed: int) -> tuple[np.ndarray, ...]:
    """x (rows, inputs), y (rows,) and the gradients (rows, inputs) of a test function."""
    x = torch.tensor(np.random.default_rng(seed).uniform(-1, 1, (rows, inputs)), requires_grad=True)
    y = FUNCTIONS[name](x, 1 / torch.arange(1, inputs + 1, dtype=x.dtype).sqrt())
    return x.detach().numpy(), y.detach().numpy(), torch.autograd.grad(y.sum(), x)[0].numpy()


def smt_errors(x, y, gradients, new, truth) -> list[float]:
    from smt.surrogate_models import GEKPLS, GENN

    shift, scale, errors = x.mean(0), x.std(0), []
    u = (x - shift) / scale
    limits = np.column_stack([u.min(0), u.max(0)])
    for model in (
        GEKPLS(n_comp=2, theta0=[1e-2] * 2, xlimits=limits, extra_points=1, print_global=False),
        GENN(num_iterations=1000, print_global=False, seed=0),
    ):
        model.set_training_values(u, y[:, None] / y.std())
        for column in range(x.shape[1]):
            model.set_training_derivatives(u, gradients[:, [column]] * scale[column] / y.std(), column)
        with contextlib.redirect_stdout(io.StringIO()):
            model.train()
        errors.append(nmse(model.predict_values((new - shift) / scale) * y.std(), truth))
    return errors


def compared(x, y, gradients, new, truth, peers: bool) -> list:
    models = (TwoLayerRegressor().fit(x, y, jacobian=given) for given in (None, gradients))
    errors = [nmse(model.predict(new), truth) for model in models]
    return errors + (smt_errors(x, y, gradients, new, truth) if peers else ["", ""])


def gradients(folder: Path, peers: bool) -> None:
    x, y, new, truth, jacobian = study(folder, "b777_engine", 50, 0)
    rows = [
        [f"b777_engine, {name}", 3, 50, "", *compared(x, y[:, k], jacobian[:, k], new, truth[:, k], peers)]
        for k, name in enumerate(["thrust", "consumption"])
    ]
    for name in FUNCTIONS:
        for inputs, count, noise in SIZES:
            x, y, exact = drawn(name, count, inputs, 0)
            given = exact + noise * np.sqrt(np.mean(exact**2, 0)) * np.random.default_rng(2).normal(
                size=x.shape
            )
            errors = compared(x, y, given, *drawn(name, 1000, inputs, 1)[:2], peers)
            rows.append([name, inputs, count, f"{noise:.0%}", *errors])
    show(
        "Test nmse",
        ["problem", "inputs", "rows", "noise", "values alone", "with gradients", "GEKPLS", "GENN"],
        rows,
    )


def large(name: str, inputs: int, with_gradients: bool) -> list:
    (x, y, exact), (new, truth, _) = drawn(name, 1000, inputs, 0), drawn(name, 1000, inputs, 1)
    warm_up()
    model = TwoLayerRegressor()
    taken = seconds(lambda: model.fit(x, y, jacobian=exact if with_gradients else None))
    return [taken, round(peak_megabytes()), nmse(model.predict(new), truth)]


def scale(folder: Path, peers: bool) -> None:
    rows = []
    for name, inputs in (("waves", 50), ("ridges", 50), ("waves", 8)):
        (plain, _, before), (taken, peak, after) = (
            in_fresh_process(large, name, inputs, g) for g in (False, True)
        )
        rows.append([name, inputs, before, after, taken, taken / plain, peak])
    header = ["problem", "inputs", "values alone", "with gradients", "s", "/ values alone", "peak MB"]
    show("1,000 rows", header, rows)


def mfk_error(cheap_x, cheap_y, x, y, new, truth) -> float:
    from smt.applications.mfk import MFK

    model = MFK(theta0=[1.0] * x.shape[1], print_global=False)
    model.set_training_values(cheap_x, cheap_y, name=0)
    model.set_training_values(x, y)
    model.train()
    return nmse(model.predict_values(new), truth)


def fidelities(folder: Path, peers: bool) -> None:
    rows = []
    for name, (expensive, cheap, inputs, few, many) in PAIRS.items():
        errors = []
        for seed in range(5):
            x, more, new = (
                qmc.LatinHypercube(inputs, rng=3 * seed + k).random(n)
                for k, n in enumerate((few, many - few, 1000))
            )
            # MFK needs the expensive points among the cheap ones.
            cheap_x, y, truth = np.vstack([more, x]), expensive(x), expensive(new)
            bases = [
                TwoLayerRegressor().fit(cheap_x, cheap_y)
                for cheap_y in (cheap(cheap_x), np.sin(9 * cheap_x.sum(1) + seed))
            ]
            ours = [
                nmse(TwoLayerRegressor(base_model=base).fit(x, y).predict(new), truth)
                for base in (None, *bases)
            ]
            errors.append([*ours, mfk_error(cheap_x, cheap(cheap_x), x, y, new, truth) if peers else np.nan])
        rows.append([f"{name}, {few} + {many} runs", *np.exp(np.log(errors).mean(0))])
    matter = np.load(folder / "matter_power_mf.npz")
    base, truth = TwoLayerRegressor().fit(matter["X_low"], matter["Y_low"]), matter["Y_test"]
    fits = (TwoLayerRegressor(base_model=start).fit(matter["X"], matter["Y"]) for start in (None, base))
    scores = [
        float(np.mean((fit.predict(matter["X_test"]) - truth) ** 2) / truth.var(0).mean()) for fit in fits
    ]
    rows.append(["matter_power_mf, 3 + 50 runs", *scores, "", ""])
    show(
        "Test nmse, geometric mean of five seeds",
        ["problem", "no base", "base", "unrelated base", "MFK"],
        rows,
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gradients, scale, fidelities)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulations", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--no-peers", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in arguments.parts:
        parts[part](arguments.simulations, not arguments.no_peers)
