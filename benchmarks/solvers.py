"""`Study` on two real solvers and on two standard fronts, beside BoTorch, scipy's COBYQA and random search.

Usage: python benchmarks/solvers.py SOLVERS [--problems NAME ...] [--methods NAME ...] [--seeds N]
SOLVERS holds bracket.py and opamp.py, which need CalculiX and ngspice.
"""

import argparse
import runpy
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import show
from saved import our_version, peer_version, saved
from scipy.optimize import minimize
from scipy.stats import qmc

from vkoga2l.heuristics import Heuristic, without

FIRST, STEPS, BATCH = 30, 10, 5
BRACKET = {
    "height": "30:70",
    "taper": "0.5:1",
    "hole": "8:40",
    "xhole": "35:65",
    "thick": "2:8",
    "load": "1e3:2e4:log",
}
OP_AMP = {"w1": "1e-6:2e-4", "w3": "1e-6:1e-4", "w6": "5e-6:1e-3", "m7": "1:20", "ibias": "1e-6:3e-4"}
OP_AMP = {name: f"{text}:log" for name, text in (OP_AMP | {"cc": "1e-13:1e-11", "rz": "1e2:3e4"}).items()}


class Problem(NamedTuple):
    solver: str | Callable[..., dict[str, float]]  # The name of a script, or a function of the inputs.
    inputs: dict[str, str]
    objectives: dict[str, int]  # 1 to minimize, −1 to maximize.
    limits: dict[str, tuple[int, float]]  # sign · (target − value) ≤ 0
    unit: float = 1.0  # In which the best value is shown.
    reference: tuple[float, float] | None = None  # Of a front's hypervolume. No method is told it.

    @property
    def targets(self) -> list[str]:
        return [*self.objectives, *self.limits]

    @property
    def limit_texts(self) -> list[str]:
        return [f"{name}{'<=' if sign > 0 else '>='}{value}" for name, (sign, value) in self.limits.items()]


def branin_currin(a: float, b: float) -> dict[str, float]:
    x, y = 15 * a - 5, 15 * b
    branin = (
        (y - 5.1 * x**2 / (4 * np.pi**2) + 5 * x / np.pi - 6) ** 2
        + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x)
        + 10
    )
    ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
    return {"branin": branin, "currin": (1 - np.exp(-1 / (2 * max(b, 1e-12)))) * ratio}


def dtlz2(a: float, **others: float) -> dict[str, float]:
    radius = 1 + sum((value - 0.5) ** 2 for value in others.values())
    return {"f": radius * np.cos(np.pi * a / 2), "g": radius * np.sin(np.pi * a / 2)}


PROBLEMS = {
    "bracket": Problem("bracket", BRACKET, {"eff": -1}, {"defl": (1, 0.5)}, -1),
    "op-amp": Problem(
        "opamp", OP_AMP, {"power": 1}, {"pm": (-1, 60), "ugf": (-1, 3e7), "gain_db": (-1, 80)}, 1e-6
    ),
    "Branin-Currin": Problem(
        branin_currin, dict.fromkeys("ab", "0:1"), {"branin": 1, "currin": 1}, {}, 1, (18, 6)
    ),
    "DTLZ2": Problem(dtlz2, dict.fromkeys("abcdeh", "0:1"), {"f": 1, "g": 1}, {}, 1, (1.1, 1.1)),
    "bracket front": Problem(
        "bracket", BRACKET | {"load": "5e3:5e3"}, {"mass": 1, "defl": 1}, {}, 1, (450, 1.0)
    ),
}


class Runs:
    """The runs of one loop, at places of the unit cube. A failed run's results are NaN."""

    def __init__(self, problem: Problem, folder: Path, seed: int) -> None:
        self.problem, self.folder, self.seed, self.seconds = problem, folder, seed, []
        ends = np.array([[float(end) for end in text.split(":")[:2]] for text in problem.inputs.values()]).T
        self.is_log = np.array([text.endswith("log") for text in problem.inputs.values()])
        self.ends = np.where(self.is_log, np.log(ends.clip(1e-300)), ends)
        self.places, self.y = np.empty((0, len(self.is_log))), np.empty((0, len(problem.targets)))
        self.run(qmc.LatinHypercube(len(self.is_log), rng=seed).random(FIRST))

    def values(self, places: np.ndarray) -> np.ndarray:
        values = self.ends[0] + places * np.diff(self.ends, axis=0)
        return np.where(self.is_log, np.exp(values * self.is_log), values)

    def places_of(self, values: np.ndarray) -> np.ndarray:
        values = np.where(self.is_log, np.log(values.clip(1e-300)), values)
        return (values - self.ends[0]) / np.diff(self.ends, axis=0).clip(1e-300)

    def run(self, places: np.ndarray) -> None:
        solver, names = self.problem.solver, self.problem.inputs
        rows = [dict(zip(names, row, strict=True)) for row in self.values(places).tolist()]
        found = [solver(**row) if callable(solver) else script(self.folder, solver)(row) for row in rows]
        y = [[results.get(name, np.nan) for name in self.problem.targets] for results in found]
        self.places, self.y = np.vstack([self.places, places]), np.vstack([self.y, y])

    @property
    def costs(self) -> np.ndarray:
        """The objectives, to be small, and then the limits, to be at most zero."""
        problem = self.problem
        signs, values = zip(
            *((sign, 0) for sign in problem.objectives.values()), *problem.limits.values(), strict=True
        )
        return np.array(signs) * (self.y - values)

    def score(self) -> float:
        """The best feasible objective, or the hypervolume."""
        costs = self.costs[
            (self.costs[:, len(self.problem.objectives) :] <= 0).all(1) & ~np.isnan(self.y).any(1)
        ]
        if self.problem.reference is None:
            return float(costs[:, 0].min(initial=np.inf) / self.problem.unit)
        first, second = np.minimum(costs[costs[:, 0].argsort()], self.problem.reference).T
        return float(
            np.diff([*first, self.problem.reference[0]])
            @ (self.problem.reference[1] - np.minimum.accumulate(second))
        )


@cache
def script(folder: Path, name: str) -> Callable[[dict], dict]:
    return runpy.run_path(str(folder / f"{name}.py"))["solve"]


def in_batches(runs: Runs, pick: Callable[[], np.ndarray]) -> None:
    for _ in range(STEPS):
        start = time.process_time()
        places = pick()
        runs.seconds.append(time.process_time() - start)
        runs.run(places)


def ours(runs: Runs) -> None:
    from vkoga2l import Study

    problem, told = runs.problem, 0
    minimized, maximized = (
        [name for name, sign in problem.objectives.items() if sign == one] for one in (1, -1)
    )
    study = Study(problem.inputs, problem.targets, minimized, maximized, problem.limit_texts, seed=runs.seed)

    def pick() -> np.ndarray:
        nonlocal told
        table, told = np.hstack([runs.values(runs.places), runs.y])[told:], len(runs.y)
        study.tell(dict(zip([*problem.inputs, *problem.targets], table.T, strict=True)))
        return runs.places_of(np.column_stack([*study.ask(BATCH).values()]).astype(float))

    in_batches(runs, pick)


def botorch(runs: Runs) -> None:
    """It leaves out the runs that lack a result."""
    import torch
    from botorch.acquisition import LinearMCObjective, qLogExpectedImprovement
    from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from botorch.sampling import SobolQMCNormalSampler
    from botorch.utils.multi_objective import infer_reference_point, is_non_dominated
    from gpytorch.mlls import ExactMarginalLogLikelihood

    def pick() -> np.ndarray:
        is_whole = ~np.isnan(runs.y).any(1)
        x, gains = torch.from_numpy(runs.places[is_whole]), -torch.from_numpy(runs.costs[is_whole])
        model, sampler = SingleTaskGP(x, gains), SobolQMCNormalSampler(torch.Size([128]))
        with suppress(Exception):  # It then goes on with the priors' values.
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if runs.problem.reference:
            reference = infer_reference_point(gains[is_non_dominated(gains)])
            acquisition = qLogNoisyExpectedHypervolumeImprovement(
                model, reference, x, sampler, prune_baseline=True
            )
        else:
            best = gains[:, 0].where((gains[:, 1:] >= 0).all(1), gains[:, 0].min()).max()
            limits = [lambda draws, n=n: -draws[..., n] / gains[:, n].std() for n in range(1, gains.shape[1])]
            objective = LinearMCObjective(torch.eye(gains.shape[1]).double()[0])
            acquisition = qLogExpectedImprovement(model, best, sampler, objective, constraints=limits)
        cube = torch.tensor([[0.0], [1.0]]).double().expand(2, x.shape[1])
        found = optimize_acqf(acquisition, cube, BATCH, 8, 256, sequential=bool(runs.problem.reference))
        return found[0].numpy()

    torch.manual_seed(runs.seed)
    in_batches(runs, pick)


def cobyqa(runs: Runs) -> None:
    """One run at a time, from the best of the first ones. A failed run counts as worse than all of those."""
    spreads, worst = np.nanstd(runs.costs, 0), np.nanmax(runs.costs, 0)

    @cache
    def costs(*place: float) -> np.ndarray:
        runs.run(np.clip([place], 0, 1))
        return np.where(np.isnan(runs.costs[-1]), worst + spreads, runs.costs[-1]) / spreads

    first = np.nan_to_num(runs.costs / spreads, nan=1e9)
    minimize(
        lambda place: costs(*place)[0],
        runs.places[(first[:, 0] + 100 * first[:, 1:].clip(0).sum(1)).argmin()],
        method="COBYQA",
        bounds=[(0, 1)] * runs.places.shape[1],
        constraints={"type": "ineq", "fun": lambda place: -costs(*place)[1:]},
        options={"maxfev": STEPS * BATCH, "initial_tr_radius": 0.2},
    )


def random_search(runs: Runs) -> None:
    runs.run(np.random.default_rng([runs.seed, 1]).random((STEPS * BATCH, runs.places.shape[1])))


METHODS = {"vkoga2l": ours, "BoTorch": botorch, "COBYQA": cobyqa, "random": random_search}
PACKAGES = {"BoTorch": "botorch", "COBYQA": "scipy"}


def looped(name: str, method: str, seed: int, arguments: argparse.Namespace) -> dict[str, float]:
    def compute() -> dict[str, float]:
        with without(Heuristic[arguments.without]) if arguments.without else nullcontext():
            METHODS[method](runs := Runs(PROBLEMS[name], arguments.solvers, seed))
        failed = float(np.isnan(runs.y[FIRST:]).all(1).mean())
        return {"score": runs.score(), "failed": failed, "seconds": np.median(runs.seconds or [0])}

    made_by = peer_version(PACKAGES[method], METHODS[method], Runs) if method in PACKAGES else our_version()
    return saved(arguments.results, made_by, f"{name}-{method}-{seed}-{arguments.without}", compute)


def main(arguments: argparse.Namespace) -> None:
    rows = []
    for name in arguments.problems:
        for method in (one for one in arguments.methods if one != "COBYQA" or not PROBLEMS[name].reference):
            seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
            loops = [looped(name, method, seed, arguments) for seed in seeds]
            scores, failed, seconds = (np.array([loop[key] for loop in loops]) for key in loops[0])
            figures = (
                np.median(scores),
                scores.min(),
                scores.max(),
                f"{failed.mean():.0%}",
                np.median(seconds),
            )
            rows.append([name, method, len(loops), *figures])
    header = ["problem", "method", "seeds", "median", "least", "most", "picks that fail", "CPU s for a step"]
    show(f"The best feasible run, or the hypervolume, at {our_version()}", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", type=Path)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--without", help="a rule of heuristics.py to switch off")
    parser.add_argument("--results", type=Path, default=Path("outputs/solvers"))
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    main(given)
