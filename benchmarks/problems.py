"""Families of real and generated problems, and the figures of one fit through the public interface."""

import itertools
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import gradients
import honesty
import numpy as np
import polars as pl
import rough_functions
import small_problems
import studies
from scipy.stats import qmc

from vkoga2l import TwoLayerRegressor

ROUGH_STUDIES = {
    "assemble_to_order": 600,
    "bayes_factor": 200,
    "bike_frame": 300,
    "bracket": 150,
    "direct_arylation": 200,
    "fish_recapture": 400,
    "jules_carbon": 300,
    "motorcycle": 90,
    "opamp": 150,
    "relief_mission": 160,
    "sir_epidemic": 300,
    "stall_polar": 120,
}
# Errors below this count as equal.
FLOOR = 1e-8
_QUANTILES = (np.arange(20) + 0.5) / 40


@dataclass
class Problem:
    name: str
    x: np.ndarray
    y: np.ndarray
    x_new: np.ndarray
    y_new: np.ndarray
    parameters: dict[str, Any] = field(default_factory=dict)  # Of the estimator.
    arguments: dict[str, Any] = field(default_factory=dict)  # Of its fit.
    cheap_runs: tuple[np.ndarray, np.ndarray] | None = None  # For a base model.


@dataclass(frozen=True)
class Folders:
    simulations: Path
    data: Path


def split(name: str, x: np.ndarray, y: np.ndarray, rows: int, **more: Any) -> Problem:
    return Problem(name, x[:rows], y[:rows], x[rows : rows + 1500], y[rows : rows + 1500], **more)


def smooth(folders: Folders, seed: int) -> Iterator[Problem]:
    """The first and last target of each smooth study, each alone."""
    for name, rows in studies.STUDIES.items():
        x, y, x_new, y_new, _ = studies.study(folders.simulations, name, rows, seed)
        yield from (Problem(f"{name}/{k}", x, y[:, k], x_new, y_new[:, k]) for k in (0, y.shape[1] - 1))


def several_targets(folders: Folders, seed: int) -> Iterator[Problem]:
    for name, rows in (studies.STUDIES | studies.FIELDS).items():
        x, y, x_new, y_new, _ = studies.study(folders.simulations, name, rows, seed)
        targets = slice(None) if name in studies.FIELDS else studies.scored(y.shape[1])
        yield Problem(name, x, y[:, targets], x_new, y_new[:, targets])


def rough(folders: Folders, seed: int) -> Iterator[Problem]:
    """Up to three targets of each rough or noisy study, each alone."""
    for name, rows in ROUGH_STUDIES.items():
        stored = np.load(folders.simulations / f"{name}.npz")
        x, y = stored["X"].astype(float), stored["Y"].astype(float)
        complete = np.flatnonzero(~np.isnan(np.hstack([x, y])).any(1))
        order = complete[np.random.default_rng(seed).permutation(len(complete))]
        for k in np.unique(np.linspace(0, y.shape[1] - 1, 3).round().astype(int)):
            yield split(f"{name}/{k}", x[order], y[order, k], rows)


def generated(folders: Folders, seed: int) -> Iterator[Problem]:
    """Five rough functions of five inputs."""
    x = np.random.default_rng(0).random((1650, 5))[np.random.default_rng(seed).permutation(1650)]
    return (split(name, x, function(*x.T), 150) for name, function in rough_functions.TUNED.items())


def set_aside(folders: Folders, seed: int) -> Iterator[Problem]:
    """Rough and noisy functions that no default was tuned on."""
    generator = np.random.default_rng(seed)
    for name, (function, rows, noise) in rough_functions.SET_ASIDE.items():
        x = generator.random((rows + 1500, rough_functions.inputs_of(function)))
        errors = noise(*x.T) * generator.normal(size=len(x)) if noise else 0
        yield split(name, x, function(*x.T) + errors, rows)


def many_inputs(folders: Folders, seed: int) -> Iterator[Problem]:
    """Two to four rows for each input."""
    for rows, inputs in ((200, 50), (60, 30)):
        x, targets = rough_functions.wing(rows + 1000, inputs, seed)
        yield from (split(f"{name}/{inputs}", x, y, rows) for name, y in targets.items())


def small(folders: Folders, seed: int) -> Iterator[Problem]:
    """Tables on which a fit can be fooled: very few rows, many inputs, ripples and spikes."""
    generator = np.random.default_rng(seed)
    for rows in (12, 40, 150):
        yield Problem(f"borehole/{rows}", *small_problems.borehole(rows, seed))
    yield Problem("rotated", *small_problems.rotated(200, seed))
    for name, inputs, rows, noise, function in (
        ("bowl", 4, 20, 0, lambda x: (x**2).sum(1)),
        ("park", 4, 8, 0, lambda x: gradients.park((x + 1) / 2)),
        ("plane", 50, 25, 0, lambda x: x @ generator.normal(size=50)),
        ("few of many", 30, 40, 0.02, lambda x: np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + x.sum(1) / 10),
        ("ripple", 4, 100, 0, lambda x: np.sin(4 * x[:, 0]) * np.cos(6 * x[:, 3])),
        ("ripple of eight", 8, 120, 0.05, lambda x: np.sin(7 * x[:, 0]) * np.cos(3 * x[:, 3]) + x[:, 1]),
        ("spikes", 16, 120, 0.02, lambda x: 0.1 * x[:, 0] + (generator.random(len(x)) < 0.05)),
        ("noisy ridge", 8, 150, 0.15, lambda x: x.sum(1) / 2 + np.sin(1.3 * x.sum(1))),
        ("noisy wave", 3, 30, 0.2, lambda x: np.sin(2 * x[:, 0] + x[:, 1]) + x[:, 1] ** 2),
        ("decades", 3, 60, 0, lambda x: np.exp(3 * x[:, 0] - x[:, 1]) * (2 + np.sin(3 * x[:, 2]))),
    ):
        x = generator.uniform(-1, 1, (rows + 1000, inputs))
        yield split(name, x, function(x) + noise * generator.normal(size=len(x)), rows)


def medium(folders: Folders, seed: int) -> Iterator[Problem]:
    """More rows than centers, but few enough for the marginal likelihood."""
    for name, rows, centers in (
        ("bwr_core", 700, 500),
        ("circuit_lna", 1500, 100),
        ("genie_climate", 600, 100),
    ):
        x, y, x_new, y_new, _ = studies.study(folders.simulations, name, rows, seed)
        yield Problem(name, x, y[:, 0], x_new, y_new[:, 0], {"max_centers": centers})
    for name, rows in (("airfoil", 1200), ("energy", 600), ("kin40k", 2500), ("protein", 2500)):
        yield split(name, *_table(folders, name, seed), rows)
    yield Problem("borehole", *small_problems.borehole(1600, seed))
    x = np.random.default_rng(seed).uniform(-1, 1, (1700, 3))
    y = np.abs(x[:, 0] + x[:, 1]) ** 0.5 + np.abs(x[:, 2])
    yield split("kinks", x, y, 200, parameters={"max_centers": 130})


def large(folders: Folders, seed: int) -> Iterator[Problem]:
    for name in ("fried", "diamonds", "sgemm", "kin40k", "pol", "protein", "naval"):
        x, y = _table(folders, name, seed)
        rows = len(x) * 4 // 5
        yield Problem(name, x[:rows], y[:rows], x[rows:][:8000], y[rows:][:8000], {"max_centers": 100})
    x, y = small_problems.borehole(12_000, seed)[:2]
    yield split("borehole", x, y, 10_000, parameters={"max_centers": 100})
    x = np.random.default_rng(seed).random((12_000, 5))
    yield split("f5", x, np.exp(-4 * (x - 0.5).sum(1) ** 2), 10_000, parameters={"max_centers": 100})


def _table(folders: Folders, name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Shuffled, with the last column as the target."""
    frame = pl.read_parquet(folders.data / f"{name}.parquet")
    inputs = frame[:, : -2 if name in ("energy", "naval") else -1]
    text = [column for column, kind in inputs.schema.items() if not kind.is_numeric()]
    x = (inputs.to_dummies(text) if text else inputs).to_numpy().astype(float)
    order = np.random.default_rng(seed).permutation(len(x))
    return x[order], frame[:, -1].to_numpy().astype(float)[order]


def _laid_out(families: list[str], seed: int) -> Iterator[Problem]:
    for family in families:
        for function in honesty.FUNCTIONS:
            yield Problem(f"{family}/{function}", *honesty.drawn(family, function, seed))


def grids(folders: Folders, seed: int) -> Iterator[Problem]:
    return _laid_out([family for family in honesty.FAMILIES if family.startswith("grid")], seed)


def groups(folders: Folders, seed: int) -> Iterator[Problem]:
    """Curves, copies and replicates."""
    return _laid_out([family for family in honesty.FAMILIES if not family.startswith("grid")], seed)


def awkward(folders: Folders, seed: int) -> Iterator[Problem]:
    """Glitches, one input at a time, rows beyond the range, rows of next to no weight, and real curves."""
    generator = np.random.default_rng(seed)
    for name, function in honesty.FUNCTIONS.items():
        x, coefficients = generator.random((1100, 3)), generator.uniform(0.7, 1.4, 3)
        y = function(x, coefficients)
        glitched = y.copy()
        glitched[:2] += 4 * y.std()
        yield split(f"glitches/{name}", x, glitched, 100)
        inner = 0.15 + 0.7 * x[:60]
        yield Problem(f"beyond/{name}", inner, function(inner, coefficients), x, y)
        star = np.unique(
            0.5 + np.concatenate([step * np.eye(3) for step in np.linspace(-0.5, 0.5, 7)]), axis=0
        )
        yield Problem(f"one at a time/{name}", star, function(star, coefficients), x, y)
        weights = {"sample_weight": np.where(x[:100, 0] > 0.7, 1e-8, 1)}
        yield split(f"ignored/{name}", x, y, 100, arguments=weights)
    flyer = np.load(folders.simulations / "cu_flyer.npz")
    runs, times = generator.permutation(len(flyer["X"]))[:70], np.arange(0, flyer["Y"].shape[1], 4)
    x = np.column_stack([flyer["X"][runs].repeat(len(times), 0), np.tile(times, len(runs))])
    yield split("cu_flyer", x, flyer["Y"][runs][:, times].flatten(), 40 * len(times))


def with_gradients(folders: Folders, seed: int) -> Iterator[Problem]:
    x, y, x_new, y_new, jacobian = studies.study(folders.simulations, "b777_engine", 50, seed)
    for k in range(2):
        yield Problem(f"b777_engine/{k}", x, y[:, k], x_new, y_new[:, k], {}, {"jacobian": jacobian[:, k]})
    for name in gradients.FUNCTIONS:
        for inputs, rows, noise in ((8, 25, 0.0), (8, 60, 0.05), (20, 40, 0.0)):
            x, y, exact = gradients.drawn(name, rows, inputs, 2 * seed)
            errors = np.sqrt(np.mean(exact**2, 0)) * np.random.default_rng(seed).normal(size=x.shape)
            new = gradients.drawn(name, 1000, inputs, 2 * seed + 1)[:2]
            yield Problem(f"{name}/{inputs}/{rows}", x, y, *new, {}, {"jacobian": exact + noise * errors})
    yield from wide_with_gradients(folders, seed)


def wide_with_gradients(folders: Folders, seed: int) -> Iterator[Problem]:
    """Targets that span decades, for which a logarithm is tried."""
    for name, factor in (("waves", 0.4), ("waves", 1.5), ("ridges", 1.0)):
        (x, y, exact), (x_new, y_new, _) = (
            gradients.drawn(name, n, 4, 2 * seed + k) for k, n in enumerate((25, 1000))
        )
        y, y_new = np.exp(factor * y), np.exp(factor * y_new)
        yield Problem(
            f"exp/{name}/{factor}", x, y, x_new, y_new, {}, {"jacobian": factor * y[:, None] * exact}
        )


def with_base(folders: Folders, seed: int) -> Iterator[Problem]:
    """Each pair of fidelities, the same expensive runs with an unrelated base, and three times as many."""
    for (name, (expensive, cheap, inputs, few, many)), times in itertools.product(
        gradients.PAIRS.items(), (1, 3)
    ):
        x, x_cheap, x_new = (
            qmc.LatinHypercube(inputs, rng=3 * seed + k).random(n)
            for k, n in enumerate((times * few, many, 1000))
        )
        for kind, y_cheap in (("related", cheap(x_cheap)), ("unrelated", np.sin(9 * x_cheap.sum(1) + seed))):
            label = f"{name}/{kind}" + "/more" * (times > 1)
            yield Problem(label, x, expensive(x), x_new, expensive(x_new), cheap_runs=(x_cheap, y_cheap))


FAMILIES: dict[str, Callable[[Folders, int], Iterator[Problem]]] = {
    family.__name__: family
    for family in (
        smooth,
        several_targets,
        rough,
        generated,
        set_aside,
        many_inputs,
        small,
        medium,
        large,
        grids,
        groups,
        awkward,
        with_gradients,
        with_base,
    )
}


def crps(model: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each target: twice the mean pinball loss of 40 quantiles."""
    total = 0.0
    for share in _QUANTILES:
        ends = (end.reshape(y.shape) for end in model.predict_interval(x, 1 - 2 * share))
        for level, end in zip((share, 1 - share), ends, strict=True):
            total += np.maximum(level * (y - end), (level - 1) * (y - end)).mean(0)
    return total / len(_QUANTILES)


def _ends_and_median(model: Any, x: np.ndarray) -> tuple[np.ndarray, ...]:
    low, high = model.predict_interval(x)
    return low, model.predict(x), high


def measure(problem: Problem, seed: int) -> dict[str, Any]:
    """Fit once. Errors are geometric means over the targets, or for a field ratios of sums."""
    parameters = problem.parameters | {"random_state": seed}
    with warnings.catch_warnings(action="ignore"):
        if problem.cheap_runs:
            parameters["base_model"] = TwoLayerRegressor().fit(*problem.cheap_runs)
        start = time.process_time()
        model = TwoLayerRegressor(**parameters).fit(problem.x, problem.y, **problem.arguments)
        seconds = time.process_time() - start
    predicting = min(studies.timed(model.predict, problem.x_new)[1] for _ in range(3))
    y = problem.y_new.reshape(len(problem.y_new), -1)
    low, mean, high = (values.reshape(y.shape) for values in _ends_and_median(model, problem.x_new))
    mse, std = np.mean((mean - y) ** 2, 0), (high - low) / (2 * 1.96)

    def relative(values: np.ndarray, scales: np.ndarray, floor: float = 0.0) -> float:
        ratios = values.sum() / scales.sum() if y.shape[1] > 32 else values / scales
        return float(np.exp(np.mean(np.log(np.maximum(ratios, floor)))))

    covered = (low <= y) & (y <= high)
    in_order = np.take_along_axis(covered, mean.argsort(0, kind="stable"), 0)
    return {
        "nmse": relative(mse, y.var(0), FLOOR),
        "crps": relative(crps(model, problem.x_new[:1500], y[:1500]), y.std(0), FLOOR**0.5 / 2),
        "coverage": float(covered.mean()),
        "bars / error": relative(np.mean(std**2, 0), mse) ** 0.5,
        "reported / true": model.new_design_nmse_ / float(np.mean(mse / problem.y.var(0).clip(1e-300))),
        "coverage by fifth": [float(fifth.mean()) for fifth in np.array_split(in_order, 5)],
        "seconds": seconds,
        "prediction seconds": predicting,
        "predictions": mean[:10, 0].tolist(),
        "bars": std[:10, 0].tolist(),
    }
