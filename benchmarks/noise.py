"""On noisy tables: is the noise recovered, do the function's own bars cover, and does `propagate` hold?

Usage: python benchmarks/noise.py [--problems N] [--first-seed N]
The defaults were tuned on the seeds from 1000 on.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from common import show
from propagation import KINDS, Function, generated, names_of
from saved import our_version
from scipy import stats
from scipy.stats import qmc

from vkoga2l import TwoLayerRegressor


class Problem(NamedTuple):
    function: Function
    noise: Function  # Its deviation.
    is_even: bool
    x: np.ndarray
    y: np.ndarray


def problem(seed: int) -> Problem:
    """30 to 300 rows with 5 to 50% noise. Uneven noise grows three to six times along one input."""
    generator = np.random.default_rng([seed, 2])
    inputs, rows = int(generator.integers(2, 7)), round(30 * 10 ** generator.random())
    function = generated(KINDS[seed % len(KINDS)], inputs, generator)
    x, is_even = qmc.LatinHypercube(inputs, rng=seed).random(rows), seed % 2 == 0
    size, along = 0.05 * 10 ** generator.random() * function(x).std(), generator.integers(inputs)
    growth = 1.0 if is_even else generator.uniform(3, 6)

    def noise(x: np.ndarray) -> np.ndarray:
        return size * growth ** (x[:, along] - 0.5)

    return Problem(function, noise, is_even, x, function(x) + noise(x) * generator.normal(size=rows))


def judged(one: Problem, model: Any, seed: int) -> dict[str, float]:
    """Half of the tolerances are so tight that the scatter is nearly all noise."""
    generator, inputs = np.random.default_rng([seed, 3]), one.x.shape[1]
    new, predictive = generator.random((1000, inputs)), model._fitted().predictive
    x, transform = torch.from_numpy(new), predictive.predictor.transform
    middle, truth = (
        predictive.mean(x)[:, 0],
        transform.to_standard(torch.from_numpy(one.function(new))[:, None]),
    )
    errors, variance = truth[:, 0] - middle, predictive.variance(x)[:, 0]
    noise = (predictive.noise(x).sqrt() * transform.slope(middle[:, None]))[:, 0].numpy()

    centers = generator.uniform(0.15, 0.85, inputs)
    deviations = generator.uniform(0.02, 0.08, inputs) * (0.05 if seed // 2 % 2 else 1)
    parts = stats.norm(centers, deviations).ppf(qmc.Sobol(inputs, rng=seed).random(2**14))
    true = np.sqrt(one.function(parts).var() + np.mean(one.noise(parts) ** 2))
    found = model.propagate(dict(zip(names_of(inputs), map(stats.norm, centers, deviations), strict=True)))
    (low, high), means = found.std_interval["y"], found.mean_interval["y"]
    return {
        "covered": float((errors.square() <= 1.96**2 * variance).double().mean()),
        "held": low <= true <= high,
        "mean held": means[0] <= one.function(parts).mean() <= means[1],
        "bars / error": float((variance.mean() / errors.square().mean()).sqrt()),
        "noise": float(np.median(noise / one.noise(new))),
        "low": low / true,
        "high": high / true,
    }


def summary(problems: list[Problem], results: list[dict[str, float]]) -> None:
    rows, is_even = np.array([len(one.x) for one in problems]), np.array([one.is_even for one in problems])
    groups = {"all": rows > 0, "even noise": is_even, "uneven noise": ~is_even}
    groups |= {"30 to 94 rows": rows < 95, "95 to 300 rows": rows >= 95}
    figures = np.array([list(result.values()) for result in results])
    table = [
        [
            name,
            int(is_in.sum()),
            *(f"{share:.0%}" for share in figures[is_in, :3].mean(0)),
            *np.median(figures[is_in, 3:], 0),
        ]
        for name, is_in in groups.items()
    ]
    header = ["problems", "count", "function covered", "deviation held", "mean held", "bars / error"]
    header += ["noise / truth", "lower end / truth", "upper end / truth"]
    show(f"Noisy tables, at {our_version()}", header, table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.problems)
    made = [problem(seed) for seed in seeds]
    pairs = zip(made, seeds, strict=True)
    summary(made, [judged(one, TwoLayerRegressor().fit(one.x, one.y), seed) for one, seed in pairs])
