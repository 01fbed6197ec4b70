"""Whether the intervals of `propagate` and `sobol` hold the truth, and what proposed runs buy.

Usage: python benchmarks/propagation.py SOLVERS [--parts NAME ...] [--first-seed N]
SOLVERS holds bracket.py and opamp.py, which need CalculiX and ngspice. The defaults were tuned on the
seeds from 1000 on.
"""

import argparse
import json
import tempfile
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import solvers
from common import in_fresh_process, peak_megabytes, seconds, show, synthetic
from saved import our_version
from scipy import stats
from scipy.stats import qmc

import vkoga2l
from vkoga2l import TwoLayerRegressor
from vkoga2l.heuristics import Heuristic, without

Function = Callable[[np.ndarray], np.ndarray]  # Of rows in the unit cube.
KINDS = ("waves", "ridge", "product", "peak", "Ishigami", "kinks", "front")
TOLERANCE, REAL_RUNS, ADDED_RUNS = 0.03, 1000, 30


def generated(kind: str, inputs: int, generator: np.random.Generator) -> Function:
    """A random function of this kind, whose inputs differ in importance."""
    weights, center = generator.lognormal(0, 0.8, inputs), generator.uniform(0.2, 0.8, inputs)
    weights /= np.linalg.norm(weights)
    frequencies = generator.normal(size=(inputs, 6)) * 4 * weights[:, None]
    phases = generator.uniform(0, 2 * np.pi, 6)

    def ishigami(x: np.ndarray) -> np.ndarray:
        a, b, c = (np.pi * (2 * x[:, [0, 1, -1]] - 1)).T
        return np.sin(a) * (1 + 0.2 * weights[0] * c**4) + 10 * weights[1] * np.sin(b) ** 2

    return {
        "waves": lambda x: np.sin(x @ frequencies + phases).sum(1),
        "ridge": lambda x: np.sin(4 * (x - center) @ weights) + (x - center) ** 2 @ weights[::-1],
        "product": lambda x: ((1 + x) ** (3 * weights * np.sign(center - 0.5))).prod(1),
        "peak": lambda x: 1 / (1 + 12 * (x - center) ** 2 @ weights**2),
        "Ishigami": ishigami,
        "kinks": lambda x: (1 + 2 * weights * abs(x - center)).prod(1),
        "front": lambda x: np.tanh(12 * (x - center) @ weights) + x[:, 0] * x[:, -1],
    }[kind]


def names_of(inputs: int) -> list[str]:
    return [f"x{number + 1}" for number in range(inputs)]


def judged(seed: int, kind: str, inputs: int, rows: int, noise: float) -> dict[str, Any]:
    """Fit one generated problem, and compare a yield, a mean and all indices with the truth."""
    generator = np.random.default_rng([seed, 1])
    function, x = generated(kind, inputs, generator), qmc.LatinHypercube(inputs, rng=seed).random(rows)
    noise *= function(x).std()
    model = TwoLayerRegressor().fit(x, function(x) + noise * generator.normal(size=rows))

    centers, deviations = generator.uniform(0.3, 0.7, inputs), generator.uniform(0.03, 0.12, inputs)
    parts = function(stats.norm(centers, deviations).ppf(qmc.Sobol(inputs, rng=seed).random(2**16)))
    parts += noise * generator.normal(size=len(parts))
    true = generator.uniform(0.3, 0.99)
    tolerances = dict(zip(names_of(inputs), map(stats.norm, centers, deviations), strict=True))
    found = model.propagate(tolerances, [f"y<={np.quantile(parts, true)}"])

    indices = model.sobol(dict.fromkeys(tolerances, (0.0, 1.0)))
    truth = stats.sobol_indices(
        func=lambda columns: function(columns.T), n=2**14, dists=[stats.uniform()] * inputs, rng=seed
    )
    wanted = np.concatenate([truth.first_order, truth.total_order]).clip(0, 1)
    low, high = np.hstack([np.vstack(indices.first_interval), np.vstack(indices.total_interval)])
    # An index that is all but zero is held too easily.
    holds = ((low <= wanted) & (wanted <= high))[wanted > 0.01]
    return {
        "kind": kind,
        "rows": rows,
        "yield": found.chance_interval[0] <= true <= found.chance_interval[1],
        "yield width": np.ptp(found.chance_interval),
        "mean": found.mean_interval["y"][0] <= parts.mean() <= found.mean_interval["y"][1],
        "index": holds.mean(),
        "index width": (high - low)[wanted > 0.01].mean(),
    }


def coverage(arguments: argparse.Namespace) -> None:
    results = []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.problems):
        generator = np.random.default_rng(seed)
        inputs, rows = int(generator.integers(2, 9)), round(20 * 15 ** generator.random())
        results.append(judged(seed, KINDS[seed % len(KINDS)], inputs, rows, 0.05 * (seed % 4 == 0)))
    groups = {"all": results}
    for least, most in ((20, 49), (50, 119), (120, 300)):
        groups[f"{least} to {most} rows"] = [one for one in results if least <= one["rows"] <= most]
    groups |= {kind: [one for one in results if one["kind"] == kind] for kind in KINDS}
    groups["smooth, 250 rows, 4 inputs"] = [
        judged(arguments.first_seed + number, KINDS[number % 4], 4, 250, 0) for number in range(8)
    ]
    table = [
        [
            name,
            len(group),
            *(f"{np.mean([one[key] for one in group]):.0%}" for key in ("yield", "mean", "index")),
            *(float(np.median([one[key] for one in group])) for key in ("yield width", "index width")),
            float(max(one["yield width"] for one in group)),
        ]
        for name, group in groups.items()
        if group
    ]
    header = ["problems", "count", "yield held", "mean held", "indices held"]
    show(
        f"Generated problems, at {our_version()}",
        [*header, "yield's width", "index's width", "widest yield"],
        table,
    )


def real_yield(problem: solvers.Problem, design: np.ndarray, arguments: argparse.Namespace) -> float:
    """The share of real runs around the `design` that succeed and meet the limits. It is saved."""
    path = arguments.results / f"{problem.solver}-yield.json"
    saved = json.loads(path.read_text()) if path.exists() else {}
    if (key := str(design.tolist())) not in saved:
        runs = solvers.Runs(problem, arguments.solvers, 0)
        normal = stats.norm.ppf(qmc.Sobol(len(design), rng=0).random(REAL_RUNS))
        runs.run(runs.places_of(design * (1 + TOLERANCE * normal)))
        saved[key] = (runs.costs[-REAL_RUNS:, 1:] <= 0).all(1).mean()
        path.write_text(json.dumps(saved))
    return saved[key]


def around_an_optimum(
    problem: solvers.Problem, is_looped: bool, arguments: argparse.Namespace
) -> list[list[Any]]:
    """At the model's optimum, after the 80 runs of a loop or else after 200 space-filling ones."""
    names, ((objective, sign),) = list(problem.inputs), problem.objectives.items()
    runs = solvers.Runs(problem, arguments.solvers, arguments.first_seed)
    spread = qmc.Sobol(len(names), rng=arguments.first_seed).random(256)
    if is_looped:
        solvers.ours(runs)
    else:
        runs.run(spread[ADDED_RUNS : ADDED_RUNS + 200 - solvers.FIRST])

    def fitted() -> Any:
        study = vkoga2l.Study(problem.inputs, problem.targets)
        table = np.hstack([runs.values(runs.places), runs.y])
        study.tell(dict(zip([*names, *problem.targets], table.T, strict=True)))
        return study.model

    model, aim = fitted(), {"minimize" if sign > 0 else "maximize": objective}
    optimum = model.optimize(**aim, subject_to=problem.limit_texts, chance=0.5)
    design = np.array([float(f"{optimum.inputs[name]:.3g}") for name in names])
    tolerances = dict(zip(names, map(stats.norm, design, TOLERANCE * design), strict=True))
    first = model.propagate(tolerances, problem.limit_texts, propose=ADDED_RUNS)
    found = {"a loop of 80 runs" if is_looped else "200 space-filling runs": first}
    proposed = runs.places_of(np.column_stack([first.proposals[name] for name in names]))
    places, y = runs.places, runs.y
    for name, more in (("and 30 space-filling", spread[:ADDED_RUNS]), ("and 30 proposed", proposed)):
        runs.places, runs.y = places, y
        runs.run(more)
        found[name] = fitted().propagate(tolerances, problem.limit_texts)
    true = real_yield(problem, design, arguments)
    return [[name, true, one.chance, *one.chance_interval] for name, one in found.items()]


def real_solvers(arguments: argparse.Namespace) -> None:
    table = [
        [name, *row]
        for name in ("op-amp", "bracket")
        for is_looped in (True, False)
        for row in around_an_optimum(solvers.PROBLEMS[name], is_looped, arguments)
    ]
    header = ["problem", "fitted on", "real yield", "yield", "low", "high"]
    show("Normal tolerances of 3% around an optimum", header, table)


def four_branches(x: np.ndarray) -> np.ndarray:
    """Waarts's series system."""
    along, across = (x[:, 0] + x[:, 1]) / 2**0.5, x[:, 0] - x[:, 1]
    return np.minimum(3 + 0.1 * across**2 - abs(along), 7 / 2**0.5 - abs(across))


def oscillator(x: np.ndarray) -> np.ndarray:
    """Bucher and Bourgund's undamped oscillator, with a smaller force, so that failures are rare."""
    mass, first, second, reach, force, time = (
        np.array([1, 1, 0.1, 0.5, 0.75, 1]) + x * [0.05, 0.1, 0.01, 0.05, 0.16, 0.2]
    ).T
    frequency = np.sqrt((first + second) / mass)
    return 3 * reach - abs(2 * force / (first + second) * np.sin(frequency * time / 2))


def rare_failures(arguments: argparse.Namespace) -> None:
    """Each problem has standard normal inputs, and fails below zero. 40 first runs, and 3 rounds of 20."""
    table = []
    for function, inputs in ((four_branches, 2), (oscillator, 6)):
        true = (function(stats.norm.ppf(qmc.Sobol(inputs, rng=0).random(2**22).clip(1e-12))) < 0).mean()
        tolerances, ratios, holds = dict.fromkeys(names_of(inputs), stats.norm()), [], []
        for seed in range(arguments.first_seed, arguments.first_seed + 5):
            x = 9 * qmc.LatinHypercube(inputs, rng=seed).random(40) - 4.5
            for count in (20, 20, 20, 0):
                found = TwoLayerRegressor().fit(x, function(x)).propagate(tolerances, ["y>=0"], propose=count)
                x = np.vstack([x, np.column_stack([*found.proposals.values()])])
            ratios.append((1 - found.chance) / true)
            holds.append(found.chance_interval[0] <= 1 - true <= found.chance_interval[1])
        table.append([function.__name__, true, min(ratios), max(ratios), f"{sum(holds)} of {len(holds)}"])
    header = ["problem", "chance of failure", "least estimate / truth", "largest", "intervals that hold"]
    show("A rare failure from 100 runs", header, table)


def measured_cost(path: Path) -> list[Any]:
    model = vkoga2l.load(path)
    tolerances = dict.fromkeys(names_of(8), stats.norm(0, 0.2))
    rows = np.random.default_rng(0).normal(0, 0.2, (100_000, 8))
    predicting = seconds(lambda: model.predict(rows, return_std=True))
    # A rare miss takes longest, as it is looked for among more samples.
    limits = [f"y<={np.quantile(model.predict(rows), 0.999)}"]
    taken = seconds(lambda: model.propagate(tolerances, limits, propose=30))
    return [taken, taken / predicting, peak_megabytes()]


def cost(arguments: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        TwoLayerRegressor(max_centers=500).fit(*synthetic(5000, 8)).save(path := Path(folder, "model"))
        header = ["seconds", "over predicting 100,000 rows with bars", "peak MB of the process"]
        show("One call on a model of 500 centers", header, [in_fresh_process(measured_cost, path)])


PARTS = {part.__name__: part for part in (coverage, real_solvers, rare_failures, cost)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--problems", type=int, default=140, help="how many problems to generate")
    parser.add_argument("--without", help="a rule of heuristics.py to switch off")
    parser.add_argument("--results", type=Path, default=Path("outputs/propagation"))
    given = parser.parse_args()
    given.results.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    with without(Heuristic[given.without]) if given.without else nullcontext():
        for name in given.parts:
            PARTS[name](given)
