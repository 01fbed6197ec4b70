"""`Study` on noisy functions beside BoTorch's qLogNEI, by the true value of the design that each recommends.

Usage: python benchmarks/noisy_loop.py [--seeds N] [--without RULE]
"""

import argparse
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common import show
from loop import branin, hartmann
from saved import our_version, peer_version, saved
from scipy import stats

from vkoga2l import Study
from vkoga2l.heuristics import Heuristic, without

BATCH = 4


class Problem(NamedTuple):
    function: Callable[[np.ndarray], np.ndarray]  # From the unit cube (rows, inputs) to (rows, 1).
    inputs: int
    least: float
    noise: float
    steps: int


def bowl(u: np.ndarray) -> np.ndarray:
    return 4 * ((u - [0.3, 0.6, 0.8]) ** 2).sum(1, keepdims=True)


PROBLEMS = {
    "bowl": Problem(bowl, 3, 0.0, 0.3, 6),
    "Branin": Problem(branin, 2, 5 / (4 * np.pi), 5.0, 6),
    "Hartmann 6": Problem(hartmann, 6, -3.322368, 0.2, 10),
}


def ours(x: np.ndarray, solve: Callable[[np.ndarray], np.ndarray], steps: int, seed: int) -> np.ndarray:
    names = [f"x{number}" for number in range(x.shape[1])]
    study = Study(dict.fromkeys(names, (0.0, 1.0)), "y", minimize="y", seed=seed, first_runs=len(x))
    for step in range(steps + 1):
        x = np.column_stack([*study.ask(BATCH).values()]) if step else x
        study.tell(dict(zip(names, x.T, strict=True)) | {"y": solve(x)[:, 0]})
    run = found.run if (found := study.recommended) else study.best
    return np.array([run[name] for name in names])


def botorch(x: np.ndarray, solve: Callable[[np.ndarray], np.ndarray], steps: int, seed: int) -> np.ndarray:
    """It recommends the run with the best posterior mean."""
    from botorch.acquisition import qLogNoisyExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from botorch.sampling import SobolQMCNormalSampler
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    runs, gains = torch.from_numpy(x), -torch.from_numpy(solve(x))
    for step in range(steps + 1):
        model = SingleTaskGP(runs, gains)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if step < steps:
            acquisition = qLogNoisyExpectedImprovement(model, runs, SobolQMCNormalSampler(torch.Size([128])))
            cube = torch.tensor([[0.0], [1.0]]).double().expand(2, x.shape[1])
            new = optimize_acqf(acquisition, cube, BATCH, num_restarts=8, raw_samples=256)[0]
            runs, gains = torch.cat([runs, new]), torch.cat([gains, -torch.from_numpy(solve(new.numpy()))])
    return runs[model.posterior(runs).mean.argmax()].numpy()


def regret(problem: Problem, method: Callable[..., np.ndarray], seed: int) -> float:
    generator = np.random.default_rng(seed)

    def solve(x: np.ndarray) -> np.ndarray:
        return problem.function(x) + problem.noise * generator.normal(size=(len(x), 1))

    first = stats.qmc.LatinHypercube(problem.inputs, rng=seed).random(2 * problem.inputs + 6)
    return float(problem.function(method(first, solve, problem.steps, seed)[None])[0, 0] - problem.least)


def main(arguments: argparse.Namespace) -> None:
    versions, rows = {ours: our_version(), botorch: peer_version("botorch", botorch, regret)}, []
    for name, problem in PROBLEMS.items():
        rows.append([name, problem.noise])
        for method, made_by in versions.items():
            key = f"{name}-{problem[1:]}-{arguments.without if method is ours else None}"
            regrets = [
                saved(arguments.results, made_by, f"{key}-{seed}", partial(regret, problem, method, seed))
                for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds)
            ]
            rows[-1] += [np.median(regrets), np.mean(regrets)]
    header = ["problem", "noise", "vkoga2l, median", "mean", "qLogNEI, median", "mean"]
    show(f"True regret of the recommended run, at {our_version()}", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--without", help="a rule of heuristics.py to switch off")
    parser.add_argument("--results", type=Path, default=Path("outputs/noisy_loop"))
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    with without(Heuristic[given.without]) if given.without else nullcontext():
        main(given)
