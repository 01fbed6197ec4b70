"""The loop of fitting and `suggest`, against random search, BoTorch and egobox; and Sobol indices.

    OMP_NUM_THREADS=1 RAYON_NUM_THREADS=1 python benchmarks/loop.py [--seeds 10]

A finished loop is saved, and is used again only by the code that ran it.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import show
from saved import our_version, peer_version, saved
from scipy.stats import qmc


def branin(u: np.ndarray) -> np.ndarray:
    a, b = 15 * u[:, :1] - 5, 15 * u[:, 1:]
    valley = b - 5.1 * a**2 / (4 * np.pi**2) + 5 * a / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def hartmann(u: np.ndarray) -> np.ndarray:
    import torch
    from botorch.test_functions import Hartmann

    return Hartmann(6)(torch.from_numpy(u.clip(0, 1))).numpy()[:, None]


def gramacy(u: np.ndarray) -> np.ndarray:
    a, b = u.T
    wavy = 1.5 - a - 2 * b - np.sin(2 * np.pi * (a**2 - 2 * b)) / 2
    return np.column_stack([a + b, wavy, a**2 + b**2 - 1.5])


class Problem(NamedTuple):
    """On the unit cube. The first output is minimized, and the others must be at most zero."""

    function: Callable[[np.ndarray], np.ndarray]
    inputs: int
    least: float
    first: int
    steps: int
    batch: int


PROBLEMS = {
    "Branin": Problem(branin, 2, 5 / (4 * np.pi), 10, 10, 2),
    "Hartmann 6": Problem(hartmann, 6, -3.322368, 20, 10, 4),
    "Gramacy": Problem(gramacy, 2, 0.599788, 10, 7, 2),
}


def ours(x: np.ndarray, y: np.ndarray, batch: int, seed: int) -> np.ndarray:
    from vkoga2l import TwoLayerRegressor

    names, targets = [f"x{n}" for n in range(1, x.shape[1] + 1)], [f"y{n + 1}" for n in range(y.shape[1])]
    picks = (
        TwoLayerRegressor()
        .fit(x, y)
        .suggest(
            n=batch,
            known=x,
            minimize=0,
            subject_to=[f"{name}<=0" for name in targets[1:]],
            bounds=dict.fromkeys(names, (0, 1)),
            seed=seed,
        )
    )
    return np.column_stack([picks[name] for name in names])


def random_search(x: np.ndarray, y: np.ndarray, batch: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).random((batch, x.shape[1]))


def botorch(x: np.ndarray, y: np.ndarray, batch: int, seed: int) -> np.ndarray:
    import torch
    from botorch.acquisition import LinearMCObjective, qLogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from botorch.sampling import SobolQMCNormalSampler
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    # Told that the runs are exact, since its learned noise has a floor.
    noise = torch.from_numpy(np.ones_like(y) * 1e-6 * y.var(0, ddof=1))
    model = SingleTaskGP(torch.from_numpy(x), torch.from_numpy(y), noise)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    acquisition = qLogExpectedImprovement(
        model,
        -best_feasible(y),
        SobolQMCNormalSampler(torch.Size([128])),
        LinearMCObjective(-torch.eye(y.shape[1]).double()[0]),
        constraints=[lambda samples, n=n: samples[..., n] for n in range(1, y.shape[1])] or None,
    )
    cube = torch.tensor([[0.0], [1.0]]).double().expand(2, x.shape[1])
    return optimize_acqf(acquisition, cube, batch, num_restarts=8, raw_samples=256)[0].numpy()


def egobox(x: np.ndarray, y: np.ndarray, batch: int, seed: int) -> np.ndarray:
    from egobox import Egor, QEiConfig

    # The shape is fitted once for each batch, as in the other methods.
    batches = QEiConfig(batch=batch, optim_every=batch)
    return Egor([[0.0, 1.0]] * x.shape[1], n_cstr=y.shape[1] - 1, qei_config=batches).suggest(x, y, seed)


METHODS = {"vkoga2l": ours, "random": random_search, "BoTorch": botorch, "egobox": egobox}
PACKAGES = {"BoTorch": "botorch", "egobox": "egobox"}


def best_feasible(y: np.ndarray) -> float:
    """egobox's tolerance on the constraints holds for all. With no feasible run, the worst one counts."""
    return float(y[(y[:, 1:] <= 1e-4).all(1), 0].min(initial=y[:, 0].max()))


def loop(problem: Problem, step: Callable[..., np.ndarray], seed: int) -> dict[str, Any]:
    x = qmc.LatinHypercube(problem.inputs, rng=seed).random(problem.first)
    y, regrets, seconds = problem.function(x), [], []
    for number in range(problem.steps):
        start = time.process_time()
        new = step(x, y, problem.batch, 100 * seed + number)
        seconds.append(time.process_time() - start)
        x, y = np.vstack([x, new]), np.vstack([y, problem.function(new)])
        regrets.append(best_feasible(y) - problem.least)
    return {"regrets": regrets, "seconds": seconds}


def compare(problems: list[str], methods: list[str], seeds: range, results: Path) -> None:
    rows = []
    for name in problems:
        for method in methods:
            step, made_by = METHODS[method], our_version()
            if method in PACKAGES:
                made_by = peer_version(PACKAGES[method], step, loop, PROBLEMS[name].function)
            loops = [
                saved(results, made_by, f"{name}-{method}-{seed}", partial(loop, PROBLEMS[name], step, seed))
                for seed in seeds
            ]
            regrets = np.quantile([result["regrets"][-1] for result in loops], [0.5, 0.25, 0.75])
            rows.append([name, method, *regrets, np.median([result["seconds"] for result in loops])])
    header = ["problem", "method", "median regret", "lower quartile", "upper quartile", "CPU s for a step"]
    show(f"Regret of the best feasible run, at {our_version()}", header, rows)


def ishigami(seeds: range) -> None:
    from vkoga2l import TwoLayerRegressor
    from vkoga2l.problem.ranges import Range
    from vkoga2l.problem.space_filling import space_filling

    first, second, joint = (1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    exact = np.array([[first, second, 0], [first + joint, second, joint]]) / (first + second + joint)
    bounds, errors = dict.fromkeys(["x1", "x2", "x3"], (-np.pi, np.pi)), []
    for seed in seeds:
        designed = space_filling([Range(name, *ends) for name, ends in bounds.items()], 200, seed)
        errors.append([])
        for x in (designed, np.random.default_rng(seed).uniform(-np.pi, np.pi, (200, 3))):
            y = np.sin(x[:, 0]) * (1 + x[:, 2] ** 4 / 10) + 7 * np.sin(x[:, 1]) ** 2
            found = TwoLayerRegressor().fit(x, y).sobol(bounds)
            errors[-1].append(abs(np.vstack([found.first, found.total]) - exact).max())
    rows = zip(["design", "random"], np.median(errors, 0), np.max(errors, 0), strict=True)
    show("Ishigami: the largest error of six indices", ["200 rows", "median seed", "worst seed"], list(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=[*PROBLEMS, "Ishigami"])
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--results", type=Path, default=Path("outputs/loop"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    chosen = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    if searched := [name for name in arguments.problems if name != "Ishigami"]:
        compare(searched, arguments.methods, chosen, arguments.results)
    if "Ishigami" in arguments.problems:
        ishigami(chosen)
