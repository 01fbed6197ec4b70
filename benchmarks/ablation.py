"""What each heuristic rule buys in error, coverage and time: every figure is without the rule, over with it.

Usage: python benchmarks/ablation.py SIMULATIONS DATA [--rules NAME ...] [--seeds N ...] [--seconds S]
A rule is switched off only on problems whose fit consulted it. Fits are saved under the name of the commit,
and only that commit uses them again.
"""

import argparse
import json
import os
import random
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from common import show
from problems import FAMILIES, Folders, Problem, measure
from provoking import PROVOKING, PROVOKING_FAMILIES
from saved import our_version
from scipy import stats
from timed_fit import warm_up

from vkoga2l.heuristics import Heuristic, without
from vkoga2l.wording import significant

Figures = dict[str, Any]
ALL_FAMILIES = FAMILIES | PROVOKING_FAMILIES


def start_worker() -> None:
    torch.set_num_threads(1)
    warm_up()


def problems_for(rule: str, arguments: argparse.Namespace) -> Iterator[tuple[str, int, Problem]]:
    """Seed after seed, in a random order: the problems with their keys and seeds."""
    if arguments.families:
        families = [ALL_FAMILIES[name] for name in arguments.families]
    else:
        families = [PROVOKING[rule]]
    for seed in arguments.seeds:
        found = [
            (f"{family.__name__}/{seed}/{problem.name}", seed, problem)
            for family in families
            for problem in family(arguments.folders, seed)
        ]
        random.Random(seed).shuffle(found)
        yield from found


def fitted(folder: Path, key: str, problem: Problem, seed: int, rule: str | None = None) -> Figures:
    """The saved or new figures of a fit without the `rule`, or else of one with all and what it consulted."""
    path = folder / (rule or "all") / f"{key}.json"
    if path.exists():
        return json.loads(path.read_text())
    consulted = set()
    if rule:
        with without(Heuristic[rule]):
            figures = measure(problem, seed)
    else:
        with patch.object(Heuristic, "is_on", property(lambda asked: consulted.add(asked.name) or True)):
            figures = measure(problem, seed) | {"consulted": sorted(consulted)}
    path.parent.mkdir(parents=True, exist_ok=True)
    # Another job may be reading it.
    (draft := path.with_suffix(f".{os.getpid()}")).write_text(json.dumps(figures))
    draft.replace(path)
    return figures


def pairs_for(arguments: argparse.Namespace, rule: str) -> list[tuple[Figures, Figures]]:
    """The fits without and with the rule, on as many problems that consult it as the time allows."""
    pairs, spent = [], 0.0
    for key, seed, problem in problems_for(rule, arguments):
        on = fitted(arguments.results, key, problem, seed)
        if rule in on["consulted"]:
            pairs.append((off := fitted(arguments.results, key, problem, seed, rule), on))
            spent += off["seconds"] + on["seconds"]
        if spent >= arguments.seconds:
            break
    return pairs


def differ(first: Figures, second: Figures) -> bool:
    return not all(np.allclose(first[key], second[key], rtol=1e-3, atol=0) for key in ("bars", "crps"))


def mean_with_interval(values: np.ndarray) -> np.ndarray:
    """The mean, and then the ends of its 95% interval by Student's t. A single value has no interval."""
    if len(values) == 1:
        return values
    reach = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return values.mean() + np.array([0, -reach, reach])


def cell(numbers: list[str]) -> str:
    return numbers[0] if len(numbers) == 1 else "{} ({} to {})".format(*numbers)


def ratio(pairs: list[tuple[Figures, Figures]], name: str) -> str:
    """The geometric mean of a figure's ratios, with its interval."""
    logs = np.log([off[name] / on[name] for off, on in pairs])
    return cell([significant(float(number)) for number in np.exp(mean_with_interval(logs))])


def summary(pairs: list[tuple[Figures, Figures]]) -> list[str]:
    """The time is that of all fits, and the other figures are those of the fits that changed."""
    time = ratio(pairs, "seconds") if pairs else ""
    changed = [(off, on) for off, on in pairs if differ(off, on)]
    if not changed:
        return [f"0 of {len(pairs)}", "", "", "", "", "", "", time]
    sides = list(zip(*changed, strict=True))[::-1]
    changes = np.array([off["coverage"] - on["coverage"] for off, on in changed])
    return [
        f"{len(changed)} of {len(pairs)}",
        ratio(changed, "nmse"),
        significant(max(off["nmse"] / on["nmse"] for off, on in changed)),
        ratio(changed, "crps"),
        " → ".join(f"{np.mean([fit['coverage'] for fit in fits]):.1%}" for fits in sides),
        cell([f"{100 * number:+.1f}" for number in mean_with_interval(changes)]),
        " → ".join(str(sum(1 / 3 < fit["reported / true"] < 3 for fit in fits)) for fits in sides),
        time,
    ]


def main(arguments: argparse.Namespace) -> None:
    arguments.results /= our_version()
    arguments.folders = Folders(arguments.simulations, arguments.data)
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn"), start_worker) as pool:
        results = pool.map(partial(pairs_for, arguments), arguments.rules)
        rows = []
        for rule, pairs in zip(arguments.rules, results, strict=True):
            rows.append([rule, *summary(pairs)])
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = [
        "rule",
        "fits changed",
        "nmse",
        "worst",
        "CRPS",
        "coverage",
        "its change",
        "report within 3×",
        "time",
    ]
    show(f"Without each rule, at {arguments.results.name}", header, rows)


if __name__ == "__main__":
    names = [rule.name for rule in Heuristic if rule.name in PROVOKING]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulations", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--rules", nargs="*", choices=names, default=names)
    parser.add_argument(
        "--families", nargs="+", choices=ALL_FAMILIES, help="instead of those that suit each rule"
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(100, 140)))
    parser.add_argument("--seconds", type=float, default=60, help="processor time for each rule")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--results", type=Path, default=Path("outputs/ablation"))
    main(parser.parse_args())
