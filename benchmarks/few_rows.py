"""Errors, coverage and times on small tables, beside those of another release.

Usage: python benchmarks/few_rows.py SIMULATIONS_FOLDER OTHER_SRC_FOLDER [--seeds N ...] [--families NAME ...]
"""

import argparse
import itertools
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from common import show
from medium_problems import function_split

WIDE_STUDIES = ("jules_carbon", "heart_4chamber", "genie_climate", "bike_frame")
FAMILIES = ("additive", *WIDE_STUDIES, "smooth", "rough")
_ROWS = 250
_RATIOS = ("nmse", "seconds", "prediction seconds")


def problems_of(family: str, simulations: Path, seed: int) -> Iterator[Any]:
    import problems

    if family == "additive":
        yield problems.Problem(family, *function_split(family, seed, rows=300))
    elif family in WIDE_STUDIES:
        stored = np.load(simulations / f"{family}.npz")
        order = np.random.default_rng(seed).permutation(len(stored["X"]))
        x, y = (stored[name].astype(float)[order] for name in "XY")
        yield from (problems.split(family, x, y[:, k], _ROWS) for k in (0, -1))
    else:
        yield from problems.FAMILIES[family](problems.Folders(simulations, simulations), seed)


def start_worker(source: Path) -> None:
    """Import the package in `source`. That is why this file imports nothing of it at the top."""
    sys.path.insert(0, str(source))
    import torch
    from timed_fit import warm_up

    torch.set_num_threads(1)
    warm_up()


def measured(arguments: argparse.Namespace) -> list[dict[str, list[dict[str, Any]]]]:
    """For this checkout and the release, the figures of each family's fits.

    The two take turns, so that a change in the machine's load meets both alike.
    """
    from problems import measure

    sides = [{family: [] for family in arguments.families} for _ in range(2)]
    ours, theirs = (
        ProcessPoolExecutor(1, get_context("spawn"), start_worker, (source,))
        for source in (Path(__file__).resolve().parents[1] / "src", arguments.release)
    )
    with ours, theirs:
        for family, seed in itertools.product(arguments.families, arguments.seeds):
            for problem in problems_of(family, arguments.simulations, seed):
                for side, worker in zip(sides, (ours, theirs), strict=True):
                    side[family].append(worker.submit(measure, problem, seed).result())
    return sides


def summary(ours: list[dict[str, Any]], theirs: list[dict[str, Any]]) -> list:
    logs, other_logs = (np.log([[fit[name] for name in _RATIOS] for fit in fits]) for fits in (ours, theirs))
    error, fit, prediction = np.exp((logs - other_logs).mean(0))
    worst = np.exp((logs - other_logs)[:, 0].max())
    coverage = [f"{np.mean([one['coverage'] for one in fits]):.1%}" for fits in (ours, theirs)]
    return [len(ours), *np.exp(logs.mean(0))[:2], coverage[0], error, worst, fit, prediction, coverage[1]]


def main(arguments: argparse.Namespace) -> None:
    sides = measured(arguments)
    if set(WIDE_STUDIES) <= set(arguments.families):
        for side in sides:
            side["those four studies"] = [fit for name in WIDE_STUDIES for fit in side[name]]
    header = ["problems", "fits", "nmse", "fit, s", "coverage"]
    header += ["nmse ratio", "at worst", "fit time ratio", "prediction time ratio", "their coverage"]
    rows = [[family, *summary(*(side[family] for side in sides))] for family in sides[0]]
    show("Geometric means. A ratio is this checkout's figure over the other release's.", header, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulations", type=Path)
    parser.add_argument("release", type=Path)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    given = parser.parse_args()
    if not (given.release / "vkoga2l").is_dir():
        parser.error(f"{given.release} has no folder vkoga2l")
    main(given)
