"""For each rule of the fit: a family of problems on which it acts.

Some families also have problems on which their rules could do harm.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import gradients
import honesty
import numpy as np
import problems
import small_problems
import studies
from medium_problems import table_split
from problems import Folders, Problem, split

from vkoga2l.data.functions import FUNCTIONS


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
    yield from _awkward("glitches", folders, seed)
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
    (flyer,) = _awkward("cu_flyer", folders, seed)
    yield replace(flyer, parameters={"max_centers": 150})


def flyer_curves(folders: Folders, seed: int) -> Iterator[Problem]:
    """Real curves of 50 times with a shock front, from 40 runs and from 120."""
    flyer = np.load(folders.simulations / "cu_flyer.npz")
    runs, times = np.random.default_rng(seed).permutation(len(flyer["X"]))[:200], np.arange(0, 200, 4)
    x = np.column_stack([flyer["X"][runs].repeat(len(times), 0), np.tile(times, len(runs))])
    y = flyer["Y"][runs][:, times].flatten()
    for rows in (40 * len(times), 120 * len(times)):
        yield Problem(str(rows), x[:rows], y[:rows], x[rows:], y[rows:])


def _levelling(seed: int, rows: tuple[int, int], **more: Any) -> Iterator[Problem]:
    """Targets that level off at both ends, with a number of rows in the given range."""
    generator = np.random.default_rng(seed)
    x = generator.random((2300, 4))
    level = x[:, 0] + 0.5 * x[:, 1] * x[:, 2] - 0.4 * np.sin(2 * x[:, 3]) - 0.35
    for name, y in (
        ("logistic", 1 / (1 + np.exp(-25 * level))),
        ("algebraic", level / np.sqrt(0.01 + level**2)),
        ("tilted", np.tanh(12 * level) * (1 + 0.02 * x[:, 1])),
        ("ignition", 310 + 937 * (0.5 + x[:, 2]) / (1 + np.exp(-18 * level))),
    ):
        yield split(name, x, y, int(generator.integers(*rows)), **more)


def saturating(folders: Folders, seed: int) -> Iterator[Problem]:
    return _levelling(seed, (520, 800), parameters={"max_centers": 260})


def few_saturating(folders: Folders, seed: int) -> Iterator[Problem]:
    return _levelling(seed, (50, 100))


def smooth_functions(folders: Folders, seed: int) -> Iterator[Problem]:
    """30 to 80 exact rows of three inputs."""
    generator = np.random.default_rng(seed)
    for name, function in honesty.FUNCTIONS.items():
        x = generator.random((1080, 3))
        yield split(name, x, function(x, generator.uniform(0.7, 1.4, 3)), int(generator.integers(30, 80)))


def clipped(folders: Folders, seed: int) -> Iterator[Problem]:
    """The smooth functions, of which a bound cuts off the lowest third."""
    for one in smooth_functions(folders, seed):
        bound = np.quantile(one.y_new, 1 / 3)
        yield replace(one, y=(one.y - bound).clip(min=0), y_new=(one.y_new - bound).clip(min=0))


def response_surfaces(folders: Folders, seed: int) -> Iterator[Problem]:
    """Half again as many rows as a quadratic has terms, of responses that are more and less like one."""
    generator = np.random.default_rng(seed)
    for inputs in (3, 5):
        x, rows = generator.uniform(-1, 1, (1040, inputs)), 3 * math.comb(inputs + 2, 2) // 2
        quadratic = (x * (x @ generator.normal(size=(inputs, inputs)))).sum(1) + x.sum(1)
        yield split(f"nearly quadratic/{inputs}", x, quadratic + 0.1 * np.sin(3 * x[:, 0]), rows)
        yield split(f"noisy quadratic/{inputs}", x, quadratic + 0.1 * generator.normal(size=len(x)), rows)
        yield split(f"waves/{inputs}", x, honesty.FUNCTIONS["waves"]((x + 1) / 2, np.ones(3)), rows)


def _awkward(kind: str, folders: Folders, seed: int) -> Iterator[Problem]:
    return (one for one in problems.awkward(folders, seed) if one.name.startswith(kind))


def one_at_a_time(folders: Folders, seed: int) -> Iterator[Problem]:
    return _awkward("one at a time", folders, seed)


def ignored_rows(folders: Folders, seed: int) -> Iterator[Problem]:
    return _awkward("ignored", folders, seed)


def gradients_of_many_inputs(folders: Folders, seed: int) -> Iterator[Problem]:
    """25 rows of 12 inputs, with exact gradients."""
    for name in gradients.FUNCTIONS:
        x, y, exact = gradients.drawn(name, 25, 12, 2 * seed)
        new = gradients.drawn(name, 1000, 12, 2 * seed + 1)[:2]
        yield Problem(name, x, y, *new, {}, {"jacobian": exact})


def refined_nearly_exact(folders: Folders, seed: int) -> Iterator[Problem]:
    """Smooth functions of two inputs, with no other candidate to hide the result of refinement."""
    parameters = {"max_centers": 60, "options": {"few_rows.enabled": False}}
    return (replace(one, parameters=parameters) for one in nearly_exact(folders, seed))


def large_nearly_exact(folders: Folders, seed: int) -> Iterator[Problem]:
    """10,000 exact rows of smooth functions."""
    generator, more = np.random.default_rng(seed), {"parameters": {"max_centers": 100}}
    for name in ("borehole", "f5"):
        x, y = FUNCTIONS[name].draw(11_500, generator)
        yield split(name, x, y[:, 0], 10_000, **more)
    for name, function in honesty.FUNCTIONS.items():
        x = generator.random((11_500, 3))
        yield split(name, x, function(x, generator.uniform(0.7, 1.4, 3)), 10_000, **more)


def large_linear(folders: Folders, seed: int) -> Iterator[Problem]:
    """The large tables, with no deep layer to hide the result of refining the linear one."""
    for one in problems.large(folders, seed):
        yield replace(one, parameters=one.parameters | {"options": {"deep.min_rows": None}})


def deep_or_not(folders: Folders, seed: int) -> Iterator[Problem]:
    """1,500 rows of real tables, on some of which the deep layer wins."""
    for name in ("kin40k", "pol", "protein", "fried", "sgemm", "circuit_lna"):
        rows = table_split(name, 0, 1500, seed, folders.simulations, folders.data)
        yield Problem(name, *rows, {"max_centers": 100})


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


_RULES_BY_FAMILY = {
    wide_targets: ("SQUARE_ROOT", "TRANSFORM_VETO"),
    problems.wide_with_gradients: ("TRANSFORM_BY_GRADIENTS",),
    few_saturating: ("SATURATION",),
    saturating: ("SATURATION_ROWS",),
    glitched: ("GLITCHES",),
    ripples: ("RESTART",),
    smooth_functions: ("TWO_SCALES", "PLAIN_GAUSSIAN"),
    ridges_and_spikes: ("ROTATION", "ROTATION_RANK", "ROTATION_CHECK"),
    scarce_rows: ("EQUAL_SCALES",),
    response_surfaces: ("QUADRATIC",),
    problems.many_inputs: ("ADDITIVE",),
    clipped: ("CENSORING",),
    rough_responses: ("NONLINEAR", "LOCAL_SCALE", "HEAVY_TAILS"),
    short_studies: ("NONLINEAR_TRIGGER", "OPTIMISM", "AVERAGING", "SMALL_SAMPLE_MARGIN"),
    nearly_exact: ("SETTLED",),
    deep_or_not: ("DEEP", "DEEP_DROP"),
    large_nearly_exact: ("PROJECTION",),
    large_linear: ("REOPENING",),
    refined: ("SLOW_REFINEMENT",),
    gradients_of_many_inputs: ("EVENED_START", "DIRECTIONS_START", "ROUGHENING"),
    some_gradients: ("VALUES_START",),
    problems.with_base: ("BASE_MARGIN", "BASE_EXPLAINS"),
    problems.grids: ("FOLDS_IN_SCORE", "PINNED_ROWS", "LEVEL_TERMS"),
    beyond_the_range: ("BEYOND_RANGE",),
    one_at_a_time: ("OFF_AXIS",),
    ignored_rows: ("IGNORED_ROWS",),
    few_curves: ("FEW_GROUPS",),
}
PROVOKING = {rule: family for family, rules in _RULES_BY_FAMILY.items() for rule in rules}
PROVOKING_FAMILIES = {
    family.__name__: family for family in (*_RULES_BY_FAMILY, flyer_curves, refined_nearly_exact)
}
