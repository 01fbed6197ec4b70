"""Rough and noisy responses beside BoTorch, quantile trees and hetGPy, and many inputs beside libKriging.

Usage: python benchmarks/rough.py SIMULATIONS [--families NAME ...] [--models NAME ...] [--seeds N ...]
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import studies
import torch
from common import show
from problems import FAMILIES, Folders, Problem, measure
from saved import our_version, saved
from scipy.stats import norm
from studies import geometric
from timed_fit import warm_up

LEVELS = (np.arange(40) + 0.5) / 40
# From standardized rows and new inputs to the mean (rows,) and the quantiles (rows, 40) there.
Peer = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def normal(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return mean.ravel(), mean.reshape(-1, 1) + np.sqrt(variance.clip(0)).reshape(-1, 1) * norm.ppf(LEVELS)


def botorch(x, y, new):
    from botorch import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    model = SingleTaskGP(torch.from_numpy(x), torch.from_numpy(y[:, None]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    with torch.no_grad():
        posterior = model.posterior(torch.from_numpy(new), observation_noise=True)
        return normal(posterior.mean.numpy(), posterior.variance.numpy())


def trees(x, y, new):
    """One model for the mean and one for each of nine quantiles. The others are interpolated."""
    import lightgbm

    def fitted(**objective):
        options = {"learning_rate": 0.05, "num_leaves": 8, "min_data_in_leaf": 5, "verbose": -1}
        return lightgbm.train(options | objective, lightgbm.Dataset(x, y), 300).predict(new)

    levels = [0.0125, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.9875]
    quantiles = np.sort([fitted(objective="quantile", alpha=level) for level in levels], 0)
    return fitted(), np.array([np.interp(LEVELS, levels, row) for row in quantiles.T])


def hetgpy(x, y, new):
    from hetgpy import hetGP

    model, ones = hetGP(), np.ones(x.shape[1])
    model.mle(x, y, lower=0.02 * ones, upper=20 * ones, covtype="Matern5_2", maxit=50)
    found = model.predict(new)
    return normal(found["mean"], found["sd2"] + found["nugs"])


def mean_only(fit: Callable) -> Peer:
    return lambda x, y, new: normal(fit(x, y)(new), np.zeros(len(new)))


PEERS: dict[str, Peer] = {"BoTorch": botorch, "trees": trees, "hetGPy": hetgpy}
FOR_MANY_INPUTS = {"libKriging": mean_only(studies.libkriging), "ridge": mean_only(studies.ridge)}


def figures(model: str, problem: Problem, seed: int) -> dict:
    if model == "ours":
        return measure(problem, seed)
    varies = np.ptp(problem.x, axis=0) > 0
    x, new = (
        (rows - problem.x.min(0))[:, varies] / np.ptp(problem.x, axis=0)[varies]
        for rows in (problem.x, problem.x_new)
    )
    y, truth = ((values - problem.y.mean()) / problem.y.std() for values in (problem.y, problem.y_new))
    start = time.process_time()
    mean, quantiles = (PEERS | FOR_MANY_INPUTS)[model](x, y, new)
    misses = truth[:, None] - quantiles
    return {
        "nmse": float(np.mean((mean - truth) ** 2) / truth.var()),
        "crps": float(2 * np.maximum(LEVELS * misses, (LEVELS - 1) * misses).mean() / truth.std()),
        "seconds": time.process_time() - start,
    }


def measured(model: str, family: str, arguments: argparse.Namespace) -> dict[str, list[dict]]:
    """The figures of each study's fits."""
    by_study = defaultdict(list)
    for seed in arguments.seeds:
        for problem in FAMILIES[family](Folders(arguments.simulations, Path()), seed):
            key, compute = f"{model}/{family}/{seed}/{problem.name}", partial(figures, model, problem, seed)
            study = problem.name if family == "many_inputs" else problem.name.split("/")[0]
            by_study[study].append(saved(arguments.results, our_version(), key, compute))
    return by_study


def show_family(family: str, arguments: argparse.Namespace) -> None:
    peers, score = (FOR_MANY_INPUTS, "nmse") if family == "many_inputs" else (PEERS, "crps")
    results = {
        name: measured(name, family, arguments) for name in ["ours", *peers] if name in arguments.models
    }
    if (ours := results.pop("ours", None)) is None:
        return

    def typical(fits: list[dict], name: str) -> float:
        return geometric([fit[name] for fit in fits])

    rows = []
    for study, fits in ours.items():
        ratios = [typical(theirs[study], score) / typical(fits, score) for theirs in results.values()]
        rows.append([study, *(typical(fits, name) for name in ("nmse", "crps", "seconds")), *ratios])
        rows[-1] += sorted(ratios)[:1]
    rows.append(["geometric mean", *map(geometric, np.array([row[1:] for row in rows]).T)])
    header = ["", "our nmse", "our CRPS", "seconds", *results, *["best peer"] * bool(results)]
    show(f"{family}: each peer's {score} over ours", header, rows)
    fifths = np.mean([fit["coverage by fifth"] for fits in ours.values() for fit in fits], 0)
    print(f"Coverage {fifths.mean():.1%}; by fifth of the predictions", *(f"{share:.1%}" for share in fifths))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulations", type=Path)
    parser.add_argument("--families", nargs="+", default=["rough", "generated", "set_aside", "many_inputs"])
    parser.add_argument("--models", nargs="+", default=["ours", *PEERS, *FOR_MANY_INPUTS])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--results", type=Path, default=Path("outputs/rough"))
    given = parser.parse_args()
    print(f"vkoga2l {our_version()}")
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    warm_up()
    for name in given.families:
        show_family(name, given)
