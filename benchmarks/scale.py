"""Many rows, many inputs, and predicting from files of growing size.

Usage: python benchmarks/scale.py
"""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from common import in_fresh_process, nmse, peak_megabytes, seconds, show, synthetic

import vkoga2l


def fit(x: np.ndarray, y: np.ndarray, rows: int, model: "vkoga2l.TwoLayerRegressor") -> list:
    taken = seconds(lambda: model.fit(x[:rows], y[:rows]))
    return [taken, round(peak_megabytes()), nmse(model.predict(x[rows:]), y[rows:])]


def many_rows(rows: int, save_to: Path) -> list:
    model = vkoga2l.TwoLayerRegressor(max_centers=500)
    result = fit(*synthetic(rows + 10_000, 10), rows, model)
    model.save(save_to)
    return [f"{rows:,} × 10, 500 centers", *result]


def many_inputs(structure: str, rank: int | None) -> list:
    generator = np.random.default_rng(0)
    x = generator.normal(size=(55_000, 400))
    t = (x @ np.linalg.qr(generator.normal(size=(400, 5)))[0]).T
    y = np.sin(t[0]) + t[1] * t[2] / 2 + np.cos(t[3]) + np.tanh(t[4])
    model = vkoga2l.TwoLayerRegressor(
        max_centers=200, options={"metric.structure": structure, "metric.rank": rank}
    )
    return [
        f"50,000 × 400, 200 centers, {structure} A{f' of rank {rank}' if rank else ''}",
        *fit(x, y, 50_000, model),
    ]


def predict_file(model: Path, table: Path) -> list:
    from vkoga2l.commands import using  # noqa: F401  The import is not to be timed.
    from vkoga2l.commands.main import main

    taken = seconds(lambda: main(["predict", str(model), str(table), "-o", str(table.with_name("out.csv"))]))
    return [taken, round(peak_megabytes())]


def main(folder: Path) -> None:
    model = folder / "model.safetensors"
    rows = [in_fresh_process(many_rows, count, model) for count in (200_000, 2_000_000)]
    rows += [
        in_fresh_process(many_inputs, *shape)
        for shape in (("auto", None), ("rectangular", 8), ("full", None))
    ]
    show("Fitting", ["problem", "s", "peak MB", "nmse"], rows)

    rows = []
    for kind in ("csv", "parquet"):
        for count in (400_000, 4_000_000):
            frame = pl.DataFrame(0.99 * synthetic(count, 10)[0], schema=[f"x{n}" for n in range(1, 11)])
            getattr(frame, f"write_{kind}")(folder / f"rows.{kind}")
            rows.append(
                [f"{count:,} rows of {kind}", *in_fresh_process(predict_file, model, folder / f"rows.{kind}")]
            )
    show("vkoga2l predict", ["file", "s", "peak MB"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
