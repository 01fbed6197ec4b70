"""Record the predictions, bars and times of every problem, to show what a change to the fit does.

Usage: python benchmarks/record.py SIMULATIONS DATA RESULTS.json [--against EARLIER.json]
With PYTHONPATH=CHECKOUT/src it records another checkout. A result that is saved is not measured again.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import show
from problems import FAMILIES, Folders, measure
from studies import geometric
from timed_fit import warm_up

Results = dict[str, dict[str, Any]]  # The figures, by family/seed/problem.


def compared(new: list[dict], old: list[dict]) -> list:
    """Geometric means of the ratios, and each side's coverage and honest reports."""
    ratios = {key: [a[key] / b[key] for a, b in zip(new, old, strict=True)] for key in ("nmse", "crps")}
    same = sum(
        np.allclose(a["predictions"], b["predictions"], rtol=1e-5) for a, b in zip(new, old, strict=True)
    )

    def both(summary: Any) -> str:
        return f"{summary(old)} → {summary(new)}"

    return [
        f"{same} of {len(new)}",
        geometric(ratios["nmse"]),
        max(ratios["nmse"]),
        geometric(ratios["crps"]),
        sum(fit["seconds"] for fit in new) / sum(fit["seconds"] for fit in old),
        both(lambda fits: f"{np.mean([fit['coverage'] for fit in fits]):.1%}"),
        both(lambda fits: f"{min(fit['coverage'] for fit in fits):.0%}"),
        both(lambda fits: f"{np.median([fit['bars / error'] for fit in fits]):.2f}"),
        both(lambda fits: sum(0.1 < fit["reported / true"] < 10 for fit in fits)),
    ]


def show_changes(results: Results, earlier: Results) -> None:
    rows = []
    for family in FAMILIES:
        if keys := [key for key in results if key.startswith(f"{family}/") and key in earlier]:
            rows.append([family, *compared([results[key] for key in keys], [earlier[key] for key in keys])])
    header = (
        "family, same predictions, nmse, worst, CRPS, time, coverage, least, bars / error, report within 10×"
    )
    show("Over the earlier record", header.split(", "), rows)


def main(arguments: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    warm_up()
    saved, folders = arguments.results, Folders(arguments.simulations, arguments.data)
    results: Results = json.loads(saved.read_text()) if saved.exists() else {}
    for seed in arguments.seeds:
        for family in arguments.families:
            for problem in FAMILIES[family](folders, seed):
                if (key := f"{family}/{seed}/{problem.name}") not in results:
                    results[key] = measure(problem, seed)
            saved.write_text(json.dumps(results))
    if arguments.against:
        show_changes(results, json.loads(arguments.against.read_text()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("simulations", "data", "results"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--families", nargs="*", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    main(parser.parse_args())
