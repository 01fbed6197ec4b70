"""The speed and memory of selection, least squares, a training step and prediction, as ratios in one run.

Usage: python benchmarks/speed.py [--only SECTION ...]
"""

import argparse
import ctypes
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from common import in_fresh_process, peak_megabytes, seconds, show, synthetic
from timed_fit import warm_up

import vkoga2l
from vkoga2l.data.functions import FUNCTIONS
from vkoga2l.numerics.block_greedy import select_in_blocks
from vkoga2l.numerics.greedy import CenterSet, Rule, select_exactly
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.least_squares import NewtonBasis, NormalEquations
from vkoga2l.numerics.losses import RippaLoss, regularized_matrix
from vkoga2l.numerics.pairwise import Translates
from vkoga2l.numerics.rows import Rows

ROWS, INPUTS, MU = 32_000, 8, 1e-4


def problem(rows: int = ROWS) -> Rows:
    x, y = synthetic(rows, INPUTS)
    return Rows.whole(torch.from_numpy(x), torch.from_numpy(y[:, None]))


def select(rows: Rows, centers: int, kernel: Kernel, blocks: bool = False) -> CenterSet:
    start = CenterSet.through(kernel, MU, rows.x[:0], rows.y[:0])
    if blocks:
        return select_in_blocks(start, rows, Rule(1), centers, block_size=64, candidates=1024)
    return select_exactly(start, rows, Rule(1), centers)


def selection_megabytes(blocks: bool) -> float:
    rows = problem()
    select(problem(2000), 50, Kernel("matern"), blocks)
    before = peak_megabytes()
    select(rows, 1000, Kernel("matern"), blocks)
    return peak_megabytes() - before


def against_pymor() -> list[list]:
    from pymor.algorithms.ml.vkoga import GaussianKernel, VKOGARegressor
    from pymor.core.logger import set_log_levels

    set_log_levels({"pymor": "ERROR"})
    rows = problem()
    # Both are exp(−r²).
    peer = VKOGARegressor(GaussianKernel(0.5**0.5), criterion="f", max_centers=250, tol=0, reg=MU)
    ours = seconds(lambda: select(rows, 250, Kernel("gaussian")), 3)
    theirs = seconds(lambda: peer.fit(rows.x.numpy(), rows.y.numpy()))
    return [["pyMOR / exact pass, 250 centers, s", theirs, ours]]


def center_set() -> list[list]:
    rows, basis = problem(), torch.rand(1000, ROWS, dtype=torch.float64)

    def bare_products() -> None:
        for size in range(1, 1000):
            torch.mv(basis[:size].T, basis[0, :size])

    jobs = (
        bare_products,
        lambda: select(rows, 1000, Kernel("matern")),
        lambda: select(rows, 1000, Kernel("matern"), blocks=True),
    )
    bare, exact, blocks = np.min([[seconds(job) for job in jobs] for _ in range(3)], axis=0)
    return [
        ["exact pass / its bare products, 1,000 centers, s", exact, bare],
        ["exact pass / block selection, 1,000 centers, s", exact, blocks],
        [
            "memory of the exact pass / its basis, MB",
            in_fresh_process(selection_megabytes, False),
            basis.nbytes / 1e6,
        ],
        [
            "memory of block selection / that basis, MB",
            in_fresh_process(selection_megabytes, True),
            basis.nbytes / 1e6,
        ],
    ]


def arithmetic() -> list[list]:
    """Only the products that the method needs are counted; the kernel's exponentials are not."""
    rows, size, kernel = problem(100_000), 500, Kernel("matern", 2)
    square = torch.rand(2000, 2000, dtype=torch.float64)
    bare = 2 * 2000**3 / seconds(lambda: square @ square, 5) / 1e9
    basis, translates = NewtonBasis(kernel, rows.x[:size]), Translates(kernel, rows.x[:size])
    fitting = 2 * rows.total * size**2 / seconds(lambda: NormalEquations.over(basis, [rows]), 3) / 1e9
    predicting = (
        2
        * rows.total
        * size
        * (INPUTS + 3)
        / seconds(lambda: translates.combine(rows.x, rows.y[:size]), 5)
        / 1e9
    )
    return [
        ["least squares / bare matrix product, GFLOP/s", fitting, bare],
        ["prediction / bare matrix product, GFLOP/s", predicting, bare],
    ]


def training_step() -> list[list]:
    rows, steps = problem(), 4 * ROWS // 64
    matrix = torch.eye(INPUTS, dtype=torch.float64, requires_grad=True)
    optimizer, noise = torch.optim.Adam([matrix], fused=True), torch.tensor(1e-3, dtype=torch.float64)

    def plain_loop() -> None:
        for ids in torch.randint(ROWS, (steps, 1, 64)):
            optimizer.zero_grad()
            RippaLoss()(
                regularized_matrix(Kernel("matern"), rows.x[ids] @ matrix.T, noise), rows.y[ids]
            ).backward()
            optimizer.step()

    model = vkoga2l.TwoLayerRegressor(method="paper", max_centers=1, options={"rippa.epochs": 4})
    ours, bare = seconds(lambda: model.fit(rows.x, rows.y), 2), seconds(plain_loop, 2)
    return [["paper's step in Lightning / in a plain loop, ms", 1e3 * ours / steps, 1e3 * bare / steps]]


def prediction_megabytes(path: Path, rows: int) -> float:
    model, x = vkoga2l.load(path), np.random.default_rng(0).uniform(-1, 1, (rows, 10))
    before = peak_megabytes()
    model.predict(x)
    return peak_megabytes() - before


def compiled(source: Path, *flags: str) -> Callable[[np.ndarray, bool], np.ndarray]:
    """An exported model of 10 inputs and one target, called row by row, with or without its gradient."""
    loop, library = source.with_name("loop.c"), source.with_suffix(".so")
    loop.write_text(
        "int vkoga2l_predict(const double *, double *, double *);\n"
        "void all(double *x, double *y, int n, int d) {\n"
        "    double g[10]; while (n--) vkoga2l_predict(x + 10 * n, y + n, d ? g : 0);\n}"
    )
    subprocess.run(["cc", *flags, "-shared", "-fPIC", source, loop, "-o", library, "-lm"], check=True)
    function = ctypes.CDLL(str(library)).all

    def predict(x: np.ndarray, gradient: bool) -> np.ndarray:
        y = np.empty(len(x))
        function(ctypes.c_void_p(x.ctypes.data), ctypes.c_void_p(y.ctypes.data), len(x), gradient)
        return y

    return predict


def busy_core() -> list[list]:
    """A small fit and a larger one, while another program keeps a core busy."""
    warm_up()
    borehole = FUNCTIONS["borehole"].draw(1600, np.random.default_rng(0))
    rows = []
    for name, (x, y), centers in (("1,600 rows", borehole, 500), ("20,000 rows", synthetic(20_000, 10), 200)):

        def fit(threads: int | None, x: np.ndarray = x, y: np.ndarray = y, centers: int = centers) -> float:
            model = vkoga2l.TwoLayerRegressor(max_centers=centers, options={"trainer.threads": threads})
            return seconds(lambda: model.fit(x, y))

        idle = np.median([fit(None) for _ in range(3)])
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
            try:
                # Single fits differ by a fifth, so the two take turns.
                busy, single = np.median([(fit(None), fit(1)) for _ in range(7)], axis=0)
            finally:
                other.kill()
        rows += [
            [f"{name}, a core busy: all threads / one, s", busy, single],
            [f"{name}: a core busy / idle, s", busy, idle],
        ]
    return rows


def prediction(folder: Path) -> list[list]:
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF

    x, y = synthetic(100_000, 10)
    options = {"kernel": "matern", "kernel.nu": 2.5, "refine.enabled": False}
    vkoga2l.TwoLayerRegressor(max_centers=500, options=options).fit(x[:5000], y[:5000]).save(folder / "model")
    model = vkoga2l.load(folder / "model")
    # scikit-learn's fastest kernel.
    peer = GaussianProcessRegressor(RBF(np.ones(10)), alpha=1e-3, optimizer=None).fit(x[:500], y[:500])
    single = [1e3 * seconds(lambda m=m: [m.predict(x[:1]) for _ in range(1000)], 7) for m in (model, peer)]
    batch = [seconds(lambda m=m: m.predict(x), 3) for m in (peer, model)]

    model.export(folder / "model.c")
    in_c = compiled(folder / "model.c", "-O2")
    value, gradient = (100 * seconds(lambda d=d: in_c(x[:10_000], d), 3) for d in (False, True))
    memory = in_fresh_process(prediction_megabytes, folder / "model", 2_000_000)
    return [
        ["one row: ours / scikit-learn's GP, µs", *single],
        ["100,000 rows: scikit-learn's GP / ours, s", *batch],
        ["one row: C / Python, µs", value, single[0]],
        ["one row with its gradient: C / Python's value alone, µs", gradient, single[0]],
        ["memory to predict 2,000,000 rows / the result, MB", memory, 2_000_000 * 8 / 1e6],
    ]


if __name__ == "__main__":
    sections = {
        "selection": center_set,
        "arithmetic": arithmetic,
        "step": training_step,
        "prediction": lambda: prediction(Path(scratch)),
        "busy": busy_core,
        "pymor": against_pymor,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(sections), default=list(sections))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        results = [row for name in arguments.only for row in sections[name]()]
    rows = [[name, float(first), float(second), float(first / second)] for name, first, second in results]
    show(
        f"Speed, with {torch.get_num_threads()} threads", ["first / second", "first", "second", "ratio"], rows
    )
