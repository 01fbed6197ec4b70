"""How the memory and the time of `propagate` and `sobol` grow with the inputs, the limits and the targets.

Usage: python benchmarks/propagation_memory.py [--seed N]
The code was tuned on the seed 1000.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from common import in_fresh_process, peak_megabytes, show

import vkoga2l

# Rows, inputs, targets and limits. The first is the small job that the others are compared with.
SIZES = ((100, 5, 1, 1), (300, 500, 1, 1), (100, 5, 100, 100), (100, 5, 5000, 1))


def fit(path: Path, rows: int, inputs: int, targets: int, seed: int) -> None:
    """Save a model of a noisy curve that depends on the first three inputs."""
    generator, along = np.random.default_rng(seed), np.linspace(0, 1, targets)
    x = generator.random((rows, inputs))
    y = np.sin(3 * x[:, :1] + 2 * along) + x[:, 1:2] * x[:, 2:3] * (1 + along)
    warnings.simplefilter("ignore")
    vkoga2l.TwoLayerRegressor().fit(x, y + 0.01 * generator.normal(size=y.shape)).save(path)


def measured(path: Path, call: str, limits: int) -> tuple[float, float]:
    """The peak megabytes of this process, and the CPU seconds of the call."""
    model, start = vkoga2l.load(path), time.process_time()
    if call == "sobol":
        model.sobol()
    else:
        tolerances = dict.fromkeys(model.input_names, "normal(0.5,0.1)")
        model.propagate(tolerances, [f"{name}<=1.5" for name in model.target_names[:limits]])
    return peak_megabytes(), time.process_time() - start


def main(seed: int) -> None:
    table: list[list[object]] = []
    small: dict[str, float] = {}
    with tempfile.TemporaryDirectory() as folder:
        for rows, inputs, targets, limits in SIZES:
            in_fresh_process(fit, path := Path(folder, "model"), rows, inputs, targets, seed)
            for call, count in (("propagate", limits), ("sobol", 0)):
                peak, taken = in_fresh_process(measured, path, call, count)
                ratio = peak / small.setdefault(call, peak)
                table.append([call, rows, inputs, targets, count, round(peak), ratio, taken])
    header = ["call", "rows", "inputs", "targets", "limits", "peak MB", "over the small job", "CPU seconds"]
    show("One call in a fresh process", header, table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    main(parser.parse_args().seed)
