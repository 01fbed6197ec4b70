"""How long `Study.ask` takes after 1,000 runs of 6 inputs, with an objective and a limit.

Usage: python benchmarks/ask_speed.py [--against SOURCE]
SOURCE is the folder src of another checkout. Times are processor seconds on one thread.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
from common import measured_with, show
from saved import our_version


def with_results(rows: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    x = np.column_stack([*rows.values()])
    cost = ((x - 0.4) ** 2).sum(1) + 0.3 * np.sin(5 * x + 2 * np.roll(x, 1, 1)).sum(1)
    return rows | {"cost": cost, "load": np.exp(x[:, 0] * x[:, 1]) + x[:, 2:].sum(1)}


def measure() -> dict[str, float]:
    from vkoga2l import Study

    names, seconds = list("abcdef"), {}
    study = Study(dict.fromkeys(names, (0.0, 1.0)), ["cost", "load"], "cost", subject_to="load>=3.5")
    study.tell(with_results(dict(zip(names, np.random.default_rng(0).random((6, 1000)), strict=True))))
    steps = {"the fit and ask(1)": 1, "ask(1) after one more run": 1, "ask(64) without a fit": 64}
    for number, (name, count) in enumerate(steps.items()):
        began, rows = time.process_time(), study.ask(count)
        seconds[name] = time.process_time() - began
        if number == 0:
            study.tell(with_results(rows))
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--one", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps(measure()))
    else:
        ours = measured_with(Path(__file__).parents[1] / "src", __file__, "--one")
        header, rows = ["step", "seconds"], [[*pair] for pair in ours.items()]
        if arguments.against:
            theirs = measured_with(arguments.against, __file__, "--one")
            header, rows = [*header, "ratio"], [[name, one, one / theirs[name]] for name, one in rows]
        show(f"Asking at 1,000 runs, at {our_version()}", header, rows)
