"""`Study` on the 24 BBOB functions, beside Optuna's Gaussian process, scipy's COBYQA and CMA-ES.

Usage: python benchmarks/bbob.py [--inputs 5 20] [--instances N ...] [--functions N ...] [--without RULE]
The loop was tuned on the instances 1 to 5.
"""

import argparse
import time
import warnings
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import ioh
import numpy as np
from common import show
from saved import our_version, peer_version, saved
from scipy import optimize, stats


class Objective:
    """A function on [−5, 5] in each input, which counts only the runs within its budget."""

    def __init__(self, function: int, instance: int, inputs: int) -> None:
        self.problem, self.inputs, self.seed = ioh.get_problem(function, instance, inputs), inputs, instance
        self.budget, self.batch = {5: (80, 4), 20: (160, 8)}[inputs]
        self.regrets: list[float] = []

    def __call__(self, x: Any) -> float:
        if len(self.regrets) == self.budget:
            raise StopIteration
        value = self.problem(np.clip(x, -5, 5).tolist())
        self.regrets.append(value - self.problem.optimum.y)
        return value


def ours(objective: Objective) -> None:
    from vkoga2l import Study

    names = [f"x{number}" for number in range(objective.inputs)]
    study = Study(dict.fromkeys(names, (-5.0, 5.0)), "y", minimize="y", seed=objective.seed)
    while left := objective.budget - len(objective.regrets):
        rows = study.ask(min(left, objective.batch))
        study.tell(rows | {"y": [objective(x) for x in zip(*rows.values(), strict=True)]})


def optuna_gp(objective: Objective) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=objective.seed))
    study.optimize(
        lambda trial: objective([trial.suggest_float(f"x{n}", -5, 5) for n in range(objective.inputs)]),
        objective.budget,
    )


def cobyqa(objective: Objective) -> None:
    """From the middle of the ranges, and from a random point whenever it has converged."""
    generator, start = np.random.default_rng(objective.seed), np.zeros(objective.inputs)
    while True:
        options = {"initial_tr_radius": 2.0}
        optimize.minimize(objective, start, method="COBYQA", bounds=[(-5, 5)] * len(start), options=options)
        start = generator.uniform(-4, 4, len(start))


def cma_es(objective: Objective) -> None:
    from cmaes import CMA

    bounds = np.tile([-5.0, 5.0], (objective.inputs, 1))
    search = CMA(np.zeros(objective.inputs), 2.0, bounds, seed=objective.seed)
    while True:
        search.tell([(x, objective(x)) for x in (search.ask() for _ in range(search.population_size))])


METHODS = {"vkoga2l": ours, "Optuna": optuna_gp, "COBYQA": cobyqa, "CMA-ES": cma_es}
PACKAGES = {"Optuna": "optuna", "COBYQA": "scipy", "CMA-ES": "cmaes"}
# Regrets below this are ties.
SOLVED = 1e-8


def regret(method: str, function: int, instance: int, inputs: int, arguments: argparse.Namespace) -> float:
    key, rule = f"{inputs}-{function}-{instance}", nullcontext()
    if method in PACKAGES:
        made_by = peer_version(PACKAGES[method], METHODS[method], Objective)
    else:
        made_by = our_version()
        if arguments.without:
            from vkoga2l.heuristics import Heuristic, without

            key, rule = f"{key}-{arguments.without}", without(Heuristic[arguments.without])

    def compute() -> dict[str, float]:
        objective, began = Objective(function, instance, inputs), time.process_time()
        with rule, suppress(StopIteration):
            METHODS[method](objective)
        return {"regret": min(objective.regrets), "seconds": time.process_time() - began}

    return max(saved(arguments.results, made_by, key, compute)["regret"], SOLVED)


def main(arguments: argparse.Namespace) -> None:
    for inputs in arguments.inputs:
        regrets = np.array(
            [
                [
                    [regret(method, function, instance, inputs, arguments) for method in arguments.methods]
                    for function in arguments.functions
                ]
                for instance in arguments.instances
            ]
        )
        typical, ranks = stats.gmean(regrets), stats.rankdata(regrets, axis=2).mean((0, 1))
        rows = [[f"f{function}", *row] for function, row in zip(arguments.functions, typical, strict=True)]
        title = f"Regret in {inputs} inputs, geometric mean over the instances, at {our_version()}"
        show(title, ["function", *arguments.methods], [*rows, ["mean rank", *ranks]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inputs", nargs="+", type=int, choices=(5, 20), default=[5, 20])
    parser.add_argument("--instances", nargs="+", type=int, default=[11])
    parser.add_argument("--functions", nargs="+", type=int, default=list(range(1, 25)))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--without", help="a rule of heuristics.py to switch off")
    parser.add_argument("--results", type=Path, default=Path("outputs/bbob"))
    warnings.simplefilter("ignore")
    main(parser.parse_args())
