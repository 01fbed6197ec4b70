"""Studies with tolerances on two real solvers: the real yield and objective of the design that each gives.

Usage: python benchmarks/robust.py SOLVERS [--problems NAME ...] [--seeds N ...]
The reference design has ten times the runs: those of the studies, and the rest around the best design.
The search was tuned on the seeds 0 and 100.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import show
from saved import our_version, saved
from solvers import PROBLEMS, Problem, script

from vkoga2l import Study

DEVIATION, CHANCE = 0.03, 0.9
RUNS, FIRST, BATCH, PARTS = 120, 30, 5, 1000
# The relative deviation of the runs in each round of the reference.
SPREADS = (0.2, 0.2, 0.1, 0.05)
Columns = dict[str, list[float]]


def new_study(problem: Problem, seed: int) -> Study:
    ((objective, sign),) = problem.objectives.items()
    return Study(
        problem.inputs,
        problem.targets,
        **{"minimize" if sign > 0 else "maximize": objective},
        subject_to=problem.limit_texts,
        tolerances=dict.fromkeys(problem.inputs, f"normal({DEVIATION:.0%})"),
        chance=CHANCE,
        first_runs=FIRST,
        seed=seed,
    )


def solved(problem: Problem, folder: Path, inputs: dict) -> Columns:
    rows = [dict(zip(inputs, row, strict=True)) for row in zip(*inputs.values(), strict=True)]
    found = [row | script(folder, problem.solver)(row) for row in rows]
    return {name: [float(row.get(name, np.nan)) for row in found] for name in (*inputs, *problem.targets)}


def parts_of(design: dict[str, float], count: int, deviation: float, seed: int) -> dict:
    generator = np.random.default_rng(seed)
    return {name: value * generator.normal(1, deviation, count) for name, value in design.items()}


def judged(problem: Problem, folder: Path, design: dict[str, float] | None, seed: int) -> dict[str, float]:
    """The yield and the mean objective of real runs of the design's parts."""
    if design is None:
        return {"yield": 0.0, "objective": float("nan")}
    runs = solved(problem, folder, parts_of(design, PARTS, DEVIATION, seed))
    is_good = np.all(
        [sign * (np.array(runs[key]) - end) <= 0 for key, (sign, end) in problem.limits.items()], 0
    )
    objective = np.nanmean(runs[next(iter(problem.objectives))]) / abs(problem.unit)
    return {"yield": float(is_good.mean()), "objective": float(objective)}


def studied(problem: Problem, folder: Path, seed: int) -> dict:
    study, began = new_study(problem, seed), time.process_time()
    for count in [FIRST] + [BATCH] * ((RUNS - FIRST) // BATCH):
        study.tell(solved(problem, folder, study.ask(count)))
    design = study.best and {name: study.best[name] for name in problem.inputs}
    seconds = time.process_time() - began
    return judged(problem, folder, design, seed) | {"design": design, "seconds": seconds}


def reference(problem: Problem, folder: Path, studies: list[dict]) -> dict[str, float]:
    """From the studies' best design, each round fits runs around the design, and moves it among them."""
    ((objective, sign),) = problem.objectives.items()
    best = min(studies, key=lambda one: (one["yield"] < CHANCE, sign * one["objective"]))
    design, count = best["design"], (10 - len(studies)) * RUNS // len(SPREADS)
    for seed, spread in enumerate(SPREADS, 1000):
        study, parts = new_study(problem, 0), parts_of(design, count, spread, seed)
        study.tell(solved(problem, folder, parts))
        bounds = {}
        for name, value in design.items():
            low, high = map(float, problem.inputs[name].split(":")[:2])
            bounds[name] = max(low, value * (1 - 1.5 * spread)), min(high, value * (1 + 1.5 * spread))
        design = study.model.optimize(
            **{"minimize" if sign > 0 else "maximize": objective},
            subject_to=problem.limit_texts,
            bounds=bounds,
            tolerances=dict.fromkeys(problem.inputs, f"normal({DEVIATION:.0%})"),
            chance=CHANCE,
        ).inputs
    return judged(problem, folder, design, 0)


def main(arguments: argparse.Namespace) -> None:
    rows, kept = [], partial(saved, arguments.results, our_version())
    for name in arguments.problems:
        given = PROBLEMS[name], arguments.solvers
        studies = [kept(f"{name}-{seed}", partial(studied, *given, seed)) for seed in arguments.seeds]
        best = {"objective": float("nan")}
        if not arguments.no_reference:
            best = kept(f"{name}-reference-{arguments.seeds}", partial(reference, *given, studies))
            rows.append([name, "reference", f"{best['yield']:.1%}", best["objective"], "", ""])
        for seed, one in zip(arguments.seeds, studies, strict=True):
            ratio = one["objective"] / best["objective"]
            rows.append([name, seed, f"{one['yield']:.1%}", one["objective"], ratio, one["seconds"]])
    header = [
        "problem",
        "seed",
        "real yield",
        "mean objective",
        "over the reference's",
        "CPU s for the study",
    ]
    show(f"Robust designs, at {our_version()}", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", type=Path)
    parser.add_argument("--problems", nargs="+", choices=("op-amp", "bracket"), default=["op-amp", "bracket"])
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(1, 6)), help="at most nine")
    parser.add_argument("--no-reference", action="store_true")
    parser.add_argument("--results", type=Path, default=Path("outputs/robust"))
    warnings.simplefilter("ignore")
    main(parser.parse_args())
