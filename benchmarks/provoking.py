"""For the rules that seldom act on the families of problems.py: quick problems on which they do.

Each family also has problems on which its rules could do harm.
"""

from collections.abc import Iterator
from dataclasses import replace

import gradients
import honesty
import numpy as np
import problems
import small_problems
import studies
from medium_problems import table_split
from problems import Folders, Problem, split


def _real(folders: Folders, name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A study's complete rows in a random order, with one target that the seed picks."""
    stored, generator = np.load(folders.simulations / f"{name}.npz"), np.random.default_rng(seed)
    x, y = stored["X"].astype(float), stored["Y"].astype(float)
    y = y[:, generator.integers(y.shape[1])]
    order = generator.permutation(np.flatnonzero(~np.isnan(x).any(1) & ~np.isnan(y)))
    return x[order], y[order]


def short_studies(folders: Folders, seed: int) -> Iterator[Problem]:
    """80 rows of each smooth and each rough study."""
    for name in studies.STUDIES | problems.ROUGH_STUDIES:
        yield split(name, *_real(folders, name, seed), 80)


def wide_targets(folders: Folders, seed: int) -> Iterator[Problem]:
    """Positive targets with a wide span: a power, a sum of squares, counts, and real ones."""
    generator = np.random.default_rng(seed)
    x = generator.random((1060, 4))
    level = 0.2 + x @ generator.random(4) + np.sin(2 * x[:, 0] * x[:, 1])
    yield split("power", x, level ** generator.uniform(1, 4), 35)
    yield split("squares", x, 0.01 + ((x - generator.random(4)) ** 2).sum(1), 35)
    yield split("counts", x, 1.0 + generator.poisson(10 * level**2), 60)
    yield from (one for one in short_studies(folders, seed) if 0 < 2 * one.y.min() < one.y.max())


def ripples(folders: Folders, seed: int) -> Iterator[Problem]:
    """Ripples that can pass for noise, and noise that can pass for a ripple."""
    generator = np.random.default_rng(seed)
    for inputs, rows in ((3, 38), (4, 70), (8, 100)):
        x, (a, b) = generator.uniform(-1, 1, (rows + 1000, inputs)), generator.uniform(3, 7, 2)
        yield split(f"ripple/{inputs}", x, np.sin(a * x[:, 0]) * np.cos(b * x[:, 2]) + x[:, 1] / 4, rows)
    yield split("noise", x[:, :4], x[:, 0] + 0.6 * generator.normal(size=len(x)), 38)


def ridges_and_spikes(folders: Folders, seed: int) -> Iterator[Problem]:
    """Directions that are real, and those that a few outlying values suggest."""
    generator = np.random.default_rng(seed)
    for inputs, rows in ((5, 38), (12, 80)):
        x = generator.uniform(-1, 1, (rows + 1000, inputs))
        along, noise = x.sum(1) / inputs**0.5, generator.normal(size=len(x))
        yield split(f"ridge/{inputs}", x, along + np.sin(3 * along) + 0.2 * noise, rows)
        yield split(f"heavy tails/{inputs}", x, x[:, 0] + 0.2 * generator.standard_t(2.5, len(x)), rows)
        yield split(f"peak/{inputs}", x, np.exp(-3 * (x[:, :3] ** 2).sum(1)) + 0.03 * noise, rows)
    x = generator.uniform(-1, 1, (1120, 16))
    y = 0.1 * x[:, 0] + 0.02 * generator.normal(size=len(x)) + (generator.random(len(x)) < 0.05)
    yield split("spikes", x, y, 120, parameters={"options": {"rows.glitches": "keep"}})


def scarce_rows(folders: Folders, seed: int) -> Iterator[Problem]:
    """Fewer than two rows for each input."""
    for name in studies.STUDIES | problems.ROUGH_STUDIES:
        x, y = _real(folders, name, seed)
        if x.shape[1] >= 6:
            yield split(name, x, y, int(x.shape[1] * np.random.default_rng(seed).uniform(1, 1.9)))
    yield Problem("borehole", *small_problems.borehole(12, seed))


def rough_responses(folders: Folders, seed: int) -> Iterator[Problem]:
    """The generated rough functions, and the rough studies, of up to 200 rows."""
    for family in (problems.generated, problems.set_aside, problems.rough):
        yield from (problem for problem in family(folders, seed) if len(problem.y) <= 200)


def glitched(folders: Folders, seed: int) -> Iterator[Problem]:
    """Two glitches in 100 rows, and jumps and peaks that are none."""
    yield from (one for one in problems.awkward(folders, seed) if one.name.startswith("glitches"))
    yield from (one for one in problems.generated(folders, seed) if one.name in ("jump", "resonance"))


def beyond_the_range(folders: Folders, seed: int) -> Iterator[Problem]:
    """Training rows from the middle 40% of each input's range, and new rows from all of it."""
    generator = np.random.default_rng(seed)
    for name, function in honesty.FUNCTIONS.items():
        x, coefficients = generator.random((1035, 3)), generator.uniform(0.7, 1.4, 3)
        x[:35] = 0.3 + 0.4 * x[:35]
        yield split(name, x, function(x, coefficients), 35)
    for name in ("b777_engine", "bwr_core", "crash_box", "mit_reactor"):
        x, y = _real(folders, name, seed)
        column = x[:, seed % x.shape[1]]
        order = np.argsort(column > np.median(column), kind="stable")
        yield Problem(name, x[order[:38]], y[order[:38]], x[order[38:]], y[order[38:]])


def few_curves(folders: Folders, seed: int) -> Iterator[Problem]:
    """35 to 45 designs with a curve each, and fewer centers than rows."""
    generator = np.random.default_rng(seed)
    for name, function in honesty.FUNCTIONS.items():
        x = honesty.curves(generator.integers(35, 46), 3, 8)(generator)[0]
        both = np.vstack([x, generator.random((1000, 4))])
        y = function(both, generator.uniform(0.7, 1.4, 3))
        yield split(name, both, y, len(x), parameters={"max_centers": 150})
    (flyer,) = (one for one in problems.awkward(folders, seed) if one.name == "cu_flyer")
    yield replace(flyer, parameters={"max_centers": 150})


def flyer_curves(folders: Folders, seed: int) -> Iterator[Problem]:
    """Real curves of 50 times with a shock front, from 40 runs and from 120."""
    flyer = np.load(folders.simulations / "cu_flyer.npz")
    runs, times = np.random.default_rng(seed).permutation(len(flyer["X"]))[:200], np.arange(0, 200, 4)
    x = np.column_stack([flyer["X"][runs].repeat(len(times), 0), np.tile(times, len(runs))])
    y = flyer["Y"][runs][:, times].flatten()
    for rows in (40 * len(times), 120 * len(times)):
        yield Problem(str(rows), x[:rows], y[:rows], x[rows:], y[rows:])


def saturating(folders: Folders, seed: int) -> Iterator[Problem]:
    """Targets that level off at both ends, with more than 500 rows."""
    generator = np.random.default_rng(seed)
    x = generator.random((2300, 4))
    level = x[:, 0] + 0.5 * x[:, 1] * x[:, 2] - 0.4 * np.sin(2 * x[:, 3]) - 0.35
    for name, y in (
        ("logistic", 1 / (1 + np.exp(-25 * level))),
        ("algebraic", level / np.sqrt(0.01 + level**2)),
        ("tilted", np.tanh(12 * level) * (1 + 0.02 * x[:, 1])),
        ("ignition", 310 + 937 * (0.5 + x[:, 2]) / (1 + np.exp(-18 * level))),
    ):
        yield split(name, x, y, int(generator.integers(520, 800)), parameters={"max_centers": 260})


def nearly_exact(folders: Folders, seed: int) -> Iterator[Problem]:
    """Smooth functions of two inputs, with more than twice as many rows as centers."""
    generator = np.random.default_rng(seed)
    for name, function in honesty.FUNCTIONS.items():
        x = generator.random((1300, 2))
        y = function(x, generator.uniform(0.7, 1.4, 3))
        yield split(name, x, y, 300, parameters={"max_centers": 100})


def some_gradients(folders: Folders, seed: int) -> Iterator[Problem]:
    """Values that are well predicted alone, with all gradients, with noisy ones, and with half of them."""
    for name in gradients.FUNCTIONS:
        x, y, exact = gradients.drawn(name, 36, 4, 2 * seed)
        noisy = exact + 0.05 * exact.std(0) * np.random.default_rng(seed).normal(size=x.shape)
        half = np.where(np.arange(4) < 2, exact, np.nan)
        new = gradients.drawn(name, 1000, 4, 2 * seed + 1)[:2]
        for kind, jacobian in (("exact", exact), ("noisy", noisy), ("half", half)):
            yield Problem(f"{name}/{kind}", x, y, *new, {}, {"jacobian": jacobian})
    yield from (one for one in problems.with_gradients(folders, seed) if one.name.startswith("b777"))


def refined(folders: Folders, seed: int) -> Iterator[Problem]:
    """Refined centers with three rows for each, and no other candidate to hide the result."""
    options = {"few_rows.enabled": False, "rippa.batch_size": 128, "rippa.stack": 1}
    for name in ("airfoil", "kin40k", "pol", "protein", "sgemm", "opamp_large", "circuit_lna", "bwr_core"):
        rows = table_split(name, 0, 600, seed, folders.simulations, folders.data)
        yield Problem(name, *rows, {"max_centers": 200, "options": options})


PROVOKING = {
    "SQUARE_ROOT": wide_targets,
    "SATURATION_ROWS": saturating,
    "GLITCHES": glitched,
    "RESTART": ripples,
    "ROTATION_CHECK": ridges_and_spikes,
    "EQUAL_SCALES": scarce_rows,
    "NONLINEAR": rough_responses,
    "NONLINEAR_TRIGGER": short_studies,
    "SETTLED": nearly_exact,
    "REOPENING": refined,
    "SLOW_REFINEMENT": refined,
    "VALUES_START": some_gradients,
    "BEYOND_RANGE": beyond_the_range,
    "FEW_GROUPS": few_curves,
}
PROVOKING_FAMILIES = {family.__name__: family for family in (*PROVOKING.values(), flyer_curves)}
