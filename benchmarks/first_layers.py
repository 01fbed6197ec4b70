"""The figure of what a learned first layer buys: the test error on a robot arm, by the number of rows.

Usage: python benchmarks/first_layers.py FIGURE.png
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from common import show
from medium_problems import function_split
from saved import our_version

from vkoga2l import TwoLayerRegressor
from vkoga2l.reporting.style import drawing, panels, png

ROWS, SEED = (250, 500, 1000, 2000), 9
LAYERS = {
    "one length scale": {"layer": "linear", "metric.structure": "scalar", "warp.enabled": False},
    "a learned matrix A": {"layer": "linear"},
    "a deep first layer": {"layer": "deep"},
}


def main(path: Path) -> None:
    x, y, new, truth = function_split("robot", SEED)

    def nmse(rows: int, options: dict) -> float:
        model = TwoLayerRegressor(options=options).fit(x[:rows], y[:rows])
        return float(np.mean((model.predict(new) - truth) ** 2) / truth.var())

    errors = {name: [nmse(rows, options) for rows in ROWS] for name, options in LAYERS.items()}
    show(
        f"nmse, at {our_version()}",
        ["layer", *map(str, ROWS)],
        [[name, *one] for name, one in errors.items()],
    )
    with drawing():
        figure, (ax,) = panels(1, 5.4, 3.3)
        for name, one in errors.items():
            ax.loglog(ROWS, one, marker="o", label=name)
        ax.set_xticks(ROWS, [f"{rows:,}" for rows in ROWS])
        ax.set_xticks([], minor=True)
        ax.set(
            xlabel="runs", ylabel="squared error / variance, at new designs", title="The reach of a robot arm"
        )
        ax.legend()
        path.write_bytes(png(figure))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))
