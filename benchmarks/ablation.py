"""What each heuristic rule buys in error, coverage and time: every figure is without the rule, over with it.

Usage: python benchmarks/ablation.py SIMULATIONS DATA [--rules NAME ...] [--seeds N ...] [--seconds S]
A rule is switched off only on problems whose fit consulted it. Results that are saved are not measured again.
"""

import argparse
import json
import random
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from common import show
from problems import FAMILIES, Folders, Problem, measure
from timed_fit import warm_up

from vkoga2l.fitting.heuristics import Heuristic, without

Results = dict[str, dict[str, Any]]  # The figures, by family/seed/problem.


def start_worker() -> None:
    torch.set_num_threads(1)
    warm_up()


@cache
def problems_of(folders: Folders, family: str, seed: int) -> dict[str, Problem]:
    return {f"{family}/{seed}/{problem.name}": problem for problem in FAMILIES[family](folders, seed)}


def saved(path: Path, find: Callable[[], Results]) -> Results:
    if not path.exists():
        path.write_text(json.dumps(find()))
    return json.loads(path.read_text())


def with_all_rules(arguments: argparse.Namespace, family_and_seed: tuple[str, int]) -> Results:
    def figures(problem: Problem) -> dict[str, Any]:
        consulted = set()
        with patch.object(Heuristic, "is_on", property(lambda rule: consulted.add(rule.name) or True)):
            return measure(problem, seed) | {"consulted": sorted(consulted)}

    family, seed = family_and_seed
    return saved(
        arguments.results / f"{family}-{seed}.json",
        lambda: {key: figures(one) for key, one in problems_of(arguments.folders, family, seed).items()},
    )


def without_rule(arguments: argparse.Namespace, baseline: Results, rule: str) -> Results:
    """On a random choice of the problems that consulted it, as many as fit into the time allowed."""
    keys = sorted(key for key, figures in baseline.items() if rule in figures["consulted"])
    # Quick problems are likelier to come first, so that the time buys more of them.
    draw = random.Random(0)
    keys.sort(key=lambda key: draw.random() * baseline[key]["seconds"] ** 0.5)
    spent = np.cumsum([baseline[key]["seconds"] for key in keys])

    def figures(key: str) -> dict[str, Any]:
        family, seed, _ = key.split("/", 2)
        with without(Heuristic[rule]):
            return measure(problems_of(arguments.folders, family, int(seed))[key], int(seed))

    chosen = keys[: np.searchsorted(spent, arguments.seconds) + 1]
    return saved(arguments.results / f"{rule}.json", lambda: {key: figures(key) for key in chosen})


def differ(first: dict[str, Any], second: dict[str, Any]) -> bool:
    return not all(np.allclose(first[key], second[key], rtol=1e-3, atol=0) for key in ("bars", "crps"))


def summary(results: Results, baseline: Results) -> list:
    """Geometric means over the fits that changed, with twice the standard error of their logarithm."""
    pairs = [(results[key], baseline[key]) for key in results]
    time = sum(off["seconds"] for off, _ in pairs) / max(sum(on["seconds"] for _, on in pairs), 1e-9)
    changed = [(off, on) for off, on in pairs if differ(off, on)]
    if not changed:
        return [f"0 of {len(pairs)}", "", "", "", "", "", "", time]
    errors, scores = (np.log([off[name] / on[name] for off, on in changed]) for name in ("nmse", "crps"))
    means = (
        f"{np.exp(logs.mean()):.2f} ± {2 * logs.std() / len(logs) ** 0.5:.2f}" for logs in (errors, scores)
    )
    sides = list(zip(*changed, strict=True))[::-1]
    coverage = " → ".join(f"{np.mean([fit['coverage'] for fit in fits]):.1%}" for fits in sides)
    honest = " → ".join(str(sum(1 / 3 < fit["reported / true"] < 3 for fit in fits)) for fits in sides)
    return [
        f"{len(changed)} of {len(pairs)}",
        next(means),
        np.exp(np.median(errors)),
        np.exp(errors.max()),
        next(means),
        coverage,
        honest,
        time,
    ]


def main(arguments: argparse.Namespace) -> None:
    arguments.results.mkdir(parents=True, exist_ok=True)
    arguments.folders = Folders(arguments.simulations, arguments.data)
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn"), start_worker) as pool:
        jobs = [(family, seed) for seed in arguments.seeds for family in arguments.families]
        parts = pool.map(partial(with_all_rules, arguments), jobs)
        baseline = {key: figures for part in parts for key, figures in part.items()}
        results = pool.map(partial(without_rule, arguments, baseline), arguments.rules)
        rows = [[rule, *summary(one, baseline)] for rule, one in zip(arguments.rules, results, strict=True)]
    header = [
        "rule",
        "fits changed",
        "nmse",
        "median",
        "worst",
        "CRPS",
        "coverage",
        "report within 3×",
        "time",
    ]
    show("Without each rule", header, rows)


if __name__ == "__main__":
    names = [rule.name for rule in Heuristic]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulations", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--rules", nargs="*", choices=names, default=names)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--seconds", type=float, default=60, help="processor time for each rule")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--results", type=Path, default=Path("outputs/ablation"))
    main(parser.parse_args())
