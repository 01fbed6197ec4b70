"""One fit and its figures, through the public interface alone, so that any release can be measured.

As a script it measures the vkoga2l on its path: python timed_fit.py ROWS.npz PARAMETERS_AS_JSON [MODEL]
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from common import file_bytes, nmse, seconds, synthetic

from vkoga2l import TwoLayerRegressor

Figures = dict[str, float]


def warm_up() -> None:
    """Make a small fit, so that later timings leave out the imports."""
    TwoLayerRegressor(max_centers=5).fit(*synthetic(20, 2))


def judged(data: Any, predict: Any, fit: float, size: int) -> Figures:
    """The test error, times and size of a fitted model."""
    each = 1e6 * seconds(lambda: predict(data.x_test), 2) / len(data.x_test)
    error = nmse(predict(data.x_test), data.y_test)
    return {"nmse": error, "fit, s": fit, "predict, µs a row": each, "kB": size / 1e3}


def ours(data: Any, parameters: dict[str, Any], save_to: str | None = None) -> Figures:
    """Fit with this checkout, and return the figures."""
    model = TwoLayerRegressor(**parameters)
    fit = seconds(lambda: model.fit(data.x, data.y))
    mean, std = model.predict(data.x_test, return_std=True)
    coverage = float(np.mean(np.abs(mean - data.y_test) <= 1.96 * std))
    if save_to:
        model.save(save_to)
    figures = judged(data, model.predict, fit, file_bytes(model))
    return figures | {"coverage": coverage, "centers": model.n_centers_}


def run_in(checkout: Path, *arguments: Any) -> str:
    """What Python prints with these arguments, and the vkoga2l of another checkout."""
    if not (checkout / "src/vkoga2l").is_dir():
        sys.exit(f"{checkout} is not a checkout of vkoga2l")
    variables = os.environ | {"PYTHONPATH": str(checkout.resolve() / "src")}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=variables, stdout=subprocess.PIPE, text=True, check=True).stdout


def released(checkout: Path, data: Any, parameters: dict[str, Any], save_to: Path | None = None) -> Figures:
    """Fit with another checkout, and return the figures."""
    with tempfile.TemporaryDirectory() as scratch:
        rows = Path(scratch, "rows.npz")
        np.savez(rows, x=data.x, y=data.y, x_test=data.x_test, y_test=data.y_test)
        return json.loads(run_in(checkout, __file__, rows, json.dumps(parameters), save_to or ""))


if __name__ == "__main__":
    warm_up()
    print(json.dumps(ours(SimpleNamespace(**np.load(sys.argv[1])), json.loads(sys.argv[2]), *sys.argv[3:])))
