"""The default fit on medium and large tables and on generated functions, beside another version's.

Each fit runs in a process of its own on one thread, and times are that process's processor seconds.
"""

import argparse
import ctypes
import json
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from common import measured_with, show
from medium_problems import FUNCTIONS, TABLES, function_split, table_split

LARGE = {"kin40k": 32_000, "sgemm": 32_000, "protein": 12_000, "pol": 12_000}
GROUPS = {"tables": list(TABLES), "functions": list(FUNCTIONS), "large": list(LARGE), "high": ["kin40k"]}
SOURCE = Path(__file__).parents[1] / "src"


def least_seconds(job: Callable[[], Any]) -> float:
    return min(timeit.repeat(job, timer=time.process_time, repeat=3, number=1))


def seconds_in_c(model: Any, x: np.ndarray) -> float:
    """The time that the exported model takes for the rows x."""
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "model.c"), Path(folder, "model.so")
        model.export(source)
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
        predict = ctypes.CDLL(str(library)).vkoga2l_predict_many
    x, y = np.ascontiguousarray(x), np.empty(len(x))
    return least_seconds(lambda: predict(ctypes.c_long(len(x)), x.ctypes, y.ctypes, None))


def measure(group: str, name: str, arguments: argparse.Namespace) -> dict:
    from vkoga2l import TwoLayerRegressor

    if group == "functions":
        x, y, new, truth = function_split(name, arguments.seed)
    else:
        table = TABLES[name] if group == "tables" else (name, 0, LARGE[name])
        x, y, new, truth = table_split(*table, arguments.seed, arguments.simulations, arguments.data)
    model, began = TwoLayerRegressor(effort="high" if group == "high" else "normal"), time.process_time()
    model.fit(x, y)
    seconds, (mean, std) = time.process_time() - began, model.predict(new, return_std=True)
    is_covered, many = abs(mean - truth) <= 1.96 * std, np.resize(new, (10_000, new.shape[1]))
    return {
        "nmse": float(np.mean((mean - truth) ** 2) / truth.var()),
        "seconds": seconds,
        "predicting": least_seconds(lambda: model.predict(many)) / len(many),
        "predicting in C": seconds_in_c(model, many[:3000]) / 3000,
        "kernel terms": model.n_kernel_terms_,
        "coverage": float(is_covered.mean()),
        "worst fifth": min(float(part.mean()) for part in np.array_split(is_covered[mean.argsort()], 5)),
        "is_deep": getattr(model._fitted().predictor.leading(), "network", None) is not None,
    }


def measured(source: Path, group: str, name: str) -> dict:
    return measured_with(source, __file__, *sys.argv[1:], "--one", group, name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("simulations", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--against", type=Path, help="the folder src of another checkout")
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.one:
        print(json.dumps(measure(*arguments.one, arguments)))
        return
    compared = ("nmse", "seconds", "predicting", "predicting in C") if arguments.against else ()
    for group in arguments.groups:
        rows, ratios = [], []
        for name in GROUPS[group]:
            ours = measured(SOURCE, group, name)
            theirs = measured(arguments.against, group, name) if compared else {}
            ratios.append([ours[key] / theirs[key] for key in compared])
            shares = (f"{ours[key]:.1%}" for key in ("coverage", "worst fifth"))
            layer = "deep" if ours["is_deep"] else "other"
            rows.append(
                [name, layer, ours["nmse"], ours["seconds"], ours["kernel terms"], *shares, *ratios[-1]]
            )
            print(*rows[-1], file=sys.stderr, flush=True)
        if compared:
            rows.append(["geometric mean", *[""] * 6, *np.exp(np.log(ratios).mean(0)).tolist()])
        header = ["problem", "first layer", "nmse", "s", "kernel terms", "coverage", "in the worst fifth"]
        show(group, [*header, *(f"{key}, ratio" for key in compared)], rows)


if __name__ == "__main__":
    main()
