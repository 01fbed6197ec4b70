"""Real simulation studies, beside ridge regression, scikit-learn's GP, libKriging and SMT's kriging.

Usage: python benchmarks/studies.py SIMULATIONS_FOLDER [--parts NAME ...] [--seeds N ...]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from common import show

from vkoga2l import TwoLayerRegressor

STUDIES = {
    "b777_engine": 200,
    "bison_fuel": 200,
    "bwr_core": 250,
    "circuit_lna": 250,
    "crash_box": 200,
    "genie_climate": 250,
    "heart_4chamber": 250,
    "mit_reactor": 200,
}
FIELDS = {"cu_flyer": 200, "reaction_diffusion": 35, "transonic_airfoil": 40}
GROWING = (100, 250, 500, 550, 1000, 1100, 2000, 2200, 5000)
# Errors below this count as equal.
FLOOR = 1e-6


def study(folder: Path, name: str, rows: int, seed: int) -> tuple:
    """Distinct rows in a random order: the first train, and up to 2,000 more test. Gradients come last."""
    stored = np.load(folder / f"{name}.npz")
    x, y = stored["X"].astype(float), stored["Y"].astype(float)
    distinct = np.sort(np.unique(x, axis=0, return_index=True)[1])
    order = distinct[np.random.default_rng(seed).permutation(len(distinct))]
    train, test = order[:rows], order[rows : rows + 2000]
    return x[train], y[train], x[test], y[test], stored["dY"][train] if "dY" in stored else None


def errors(predicted: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return np.maximum(np.mean((predicted.reshape(truth.shape) - truth) ** 2, 0) / truth.var(0), FLOOR)


def geometric(values) -> float:
    """The geometric mean."""
    return float(np.exp(np.mean(np.log(values))))


def scored(count: int) -> np.ndarray:
    """The numbers of at most four evenly spaced targets out of `count`."""
    return np.unique(np.linspace(0, count - 1, 4).round().astype(int))


def ridge(x, y):
    from sklearn.linear_model import RidgeCV

    return RidgeCV(np.logspace(-6, 4, 21)).fit(x, y).predict


def gaussian_process(x, y):
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    scales = np.full(x.shape[1], x.shape[1] ** 0.5)
    kernel = ConstantKernel() * Matern(scales, nu=2.5) + WhiteKernel(1e-3, (1e-10, 1))
    return GaussianProcessRegressor(kernel).fit(x, y).predict


def libkriging(x, y):
    from pylibkriging import Kriging

    model = Kriging(y, x, "matern5_2", "constant", False, "BFGS", "LMP", {}, "nugget")
    return lambda new: model.predict(new, False, False, False)[0]


def smt(x, y):
    from smt.surrogate_models import KRG

    model = KRG(corr="matern52", eval_noise=True, n_start=1, hyper_opt="Cobyla", print_global=False)
    model.set_training_values(x, y)
    model.train()
    return model.predict_values


PEERS = {"ridge": ridge, "GP": gaussian_process, "libKriging": libkriging, "SMT": smt}


def timed(fit, *arguments):
    """The result of `fit`, and its processor seconds."""
    start = time.process_time()
    return fit(*arguments), time.process_time() - start


def peers(arguments: argparse.Namespace) -> None:
    """Each peer fits each scored target alone, on standardized data."""
    for seed in arguments.seeds:
        rows = []
        for name, count in STUDIES.items():
            x, y, new, truth, _ = study(arguments.simulations, name, count, seed)
            mean, std = TwoLayerRegressor(random_state=seed).fit(x, y).predict(new, return_std=True)
            targets, (u, v) = scored(y.shape[1]), ((rows - x.mean(0)) / x.std(0) for rows in (x, new))
            found, times = {}, {}
            for peer in arguments.peers:
                fits = [timed(PEERS[peer], u, (y[:, k] - y[:, k].mean()) / y[:, k].std()) for k in targets]
                predicted = np.column_stack([predict(v) for predict, _ in fits])
                found[peer] = errors(
                    predicted * y[:, targets].std(0) + y[:, targets].mean(0), truth[:, targets]
                )
                times[peer] = geometric([taken for _, taken in fits])
            alone = geometric([timed(TwoLayerRegressor().fit, x, y[:, k])[1] for k in targets])
            ours, best = geometric(errors(mean, truth)[targets]), geometric(np.min(list(found.values()), 0))
            covered = f"{np.mean(np.abs(mean - truth) <= 1.96 * std):.0%}"
            speed = alone / times.get("libKriging", np.nan)
            rows.append(
                [name, ours, *map(geometric, found.values()), best, ours / best, covered, alone, speed]
            )
        means = [geometric([row[column] for row in rows]) for column in (-4, -2, -1)]
        rows.append(["geometric mean", *[""] * (len(arguments.peers) + 2), means[0], "", *means[1:]])
        header = [
            "study",
            "ours",
            *arguments.peers,
            "best peer",
            "ours / best",
            "coverage",
            "one target, s",
            "/ libKriging's",
        ]
        show(f"Score, seed {seed}", header, rows)


def sharing(arguments: argparse.Namespace) -> None:
    rows = []
    for name, count in STUDIES.items():
        x, y, new, truth, _ = study(arguments.simulations, name, count, arguments.seeds[0])
        alone = np.column_stack([TwoLayerRegressor().fit(x, column).predict(new) for column in y.T])
        together = errors(TwoLayerRegressor().fit(x, y).predict(new), truth)
        ratios, linear = (
            together / errors(alone, truth),
            errors(ridge((x - x.mean(0)) / x.std(0), y)((new - x.mean(0)) / x.std(0)), truth),
        )
        rows.append(
            [name, y.shape[1], geometric(ratios), ratios.max(), (errors(alone, truth) / linear).max()]
        )
    show(
        "nmse of each target",
        ["study", "targets", "together / alone", "at worst", "alone / ridge, at worst"],
        rows,
    )


def fields(arguments: argparse.Namespace) -> None:
    rows = []
    for name, count in FIELDS.items():
        x, y, new, truth, _ = study(arguments.simulations, name, count, arguments.seeds[0])
        model, taken = timed(TwoLayerRegressor().fit, x, y)
        rows.append(
            [name, y.shape[1], float(np.mean((model.predict(new) - truth) ** 2) / truth.var(0).mean()), taken]
        )
    show("Fields", ["study", "targets", "squared error / variance", "s"], rows)


def growth(arguments: argparse.Namespace) -> None:
    """The first and last targets, each alone, on the same test rows."""
    table = {count: [count] for count in GROWING}
    for name, most in (("bwr_core", 1600), ("circuit_lna", 5000)):
        x, y, new, truth, _ = study(arguments.simulations, name, most, arguments.seeds[0])
        for count, row in table.items():
            fits = [timed(TwoLayerRegressor().fit, x[:count], y[:count, k]) for k in (0, -1) if count <= most]
            found = [
                errors(model.predict(new), truth[:, k]) for k, (model, _) in zip((0, -1), fits, strict=False)
            ]
            row += [geometric(found), geometric([taken for _, taken in fits])] if fits else ["", ""]
    show("More rows", ["rows", "bwr_core, nmse", "s", "circuit_lna, nmse", "s"], list(table.values()))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, sharing, fields, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulations", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS)[:3])
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    TwoLayerRegressor().fit(np.eye(4), np.arange(4.0))  # Pays for the imports.
    for part in given.parts:
        parts[part](given)
