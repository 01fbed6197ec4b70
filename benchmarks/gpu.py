"""Fits on a GPU beside the same fits on the CPU: times, errors, and how far the predictions differ."""

import argparse
import sys
from functools import partial

import numpy as np
import torch
from common import nmse, seconds, show, synthetic

from vkoga2l import TwoLayerRegressor

INPUTS = 8
# Rounding changes the path of a refinement, so the errors are alike rather than equal.
MOST_ERROR_RATIO = 1.25


def compare(method: str, rows: int, centers: int, accelerator: str) -> tuple[list[object], bool]:
    train, (x, y) = synthetic(rows, INPUTS), synthetic(5000, INPUTS, seed=1)
    cpu, gpu, again = (
        TwoLayerRegressor(method=method, max_centers=centers, options={"trainer.accelerator": name})
        for name in ("cpu", accelerator, accelerator)
    )
    # A fit ends by copying the model to the CPU, so the device has finished when it returns.
    cpu_time, *gpu_times = (seconds(partial(model.fit, *train)) for model in (cpu, gpu, again))
    on_cpu, on_gpu, repeated = (model.predict(x) for model in (cpu, gpu, again))
    errors, gpu_time = [nmse(on_cpu, y), nmse(on_gpu, y)], min(gpu_times)
    repeats = "yes" if np.array_equal(on_gpu, repeated) else "no"
    times = [cpu_time, gpu_time, cpu_time / gpu_time]
    line = [method, f"{rows:,}", *times, *errors, nmse(on_gpu, on_cpu), repeats]
    return line, errors[1] <= MOST_ERROR_RATIO * errors[0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", type=int, default=[150, 3000, 10_000, 100_000])
    parser.add_argument("--centers", type=int, default=500)
    parser.add_argument("--accelerator", choices=["gpu", "cpu"], default="gpu", help="cpu tries this script")
    given = parser.parse_args()
    if given.accelerator == "gpu" and not torch.cuda.is_available():
        sys.exit(f"error: torch {torch.__version__} finds no CUDA device")
    name = torch.cuda.get_device_name() if given.accelerator == "gpu" else "The CPU"
    compare("paper", 100, 10, given.accelerator)  # Imports, and the start of CUDA.
    cases = [*(("auto", rows) for rows in given.rows), ("paper", max(given.rows) // 10 + 100)]
    lines, agree = zip(*(compare(*case, given.centers, given.accelerator) for case in cases), strict=True)
    header = ["method", "rows", "CPU s", "GPU s", "speed-up", "CPU nmse", "GPU nmse", "difference", "repeats"]
    show(f"{name} against {torch.get_num_threads()} CPU threads, torch {torch.__version__}", header, [*lines])
    if not all(agree):
        sys.exit(f"error: a GPU fit has more than {MOST_ERROR_RATIO} times the CPU's error")


if __name__ == "__main__":
    main()
