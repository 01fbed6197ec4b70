"""The time of a prediction with and without its error bar, beside another version's on the same model.

Usage: python benchmarks/error_bar_speed.py OTHER_SRC
OTHER_SRC is the folder src of another checkout. It fits the model, so that both versions can open it.
"""

import argparse
import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import measured_with, show
from deep import SOURCE, least_seconds
from saved import our_version

ROWS, INPUTS, PREDICTED, TURNS = 3000, 8, 30_000, 3


def measure(path: Path) -> list[float]:
    """Microseconds a row for the mean, and for the mean with its standard deviation."""
    import vkoga2l

    generator = np.random.default_rng(0)
    x, new = generator.random((ROWS, INPUTS)), generator.random((PREDICTED, INPUTS))
    if not path.exists():
        y = np.sin(4 * x[:, 0] + 3 * x[:, 1] * x[:, 2]) + abs(x[:, 3] - 0.5) * x[:, 4] + np.exp(x[:, 5])
        vkoga2l.TwoLayerRegressor().fit(x, y + generator.normal(0, 0.02, ROWS)).save(path)
    predict = partial(vkoga2l.load(path).predict, new)
    return [1e6 * least_seconds(partial(predict, return_std=std)) / PREDICTED for std in (False, True)]


def main(other: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        call = __file__, str(Path(folder, "model.safetensors")), "--one"
        turns = [[measured_with(one, *call) for one in (other, SOURCE)] for _ in range(TURNS)]
    theirs, ours = np.min(turns, 0)
    rows = [[name, theirs[n], ours[n], ours[n] / theirs[n]] for n, name in enumerate(("mean", "with std"))]
    show(f"Microseconds a row, at {our_version()}", ["prediction", "other", "this", "ratio"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--one", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps(measure(arguments.path)))
    else:
        main(arguments.path)
