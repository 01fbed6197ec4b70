"""Error bars where the noise varies, beyond the range, and for classical designs."""

import itertools

import numpy as np
import pytest
from helpers import QUICK, nmse
from scipy.stats import qmc

from vkoga2l import TwoLayerRegressor

PICKS = [0, 0.625, 0, 0, 0, 0.791, 0, 0.76, 0, 0.735, 0, 0.722, 0.274, 0.433, 0.532, 0, 0.309, 0.42]
PICKS += [0.298, 0.431, 0.267, 0.428, 0.279, 0.422]


def covered(model, x, y):
    low, high = model.predict_interval(x)
    return (low <= y) & (y <= high)


def uneven(rows, seed):
    generator = np.random.default_rng(seed)
    x = generator.random((rows, 2))
    return x, np.sin(4 * x[:, 0]) + x[:, 1] ** 2 + (0.01 + 0.5 * x[:, 0] ** 2) * generator.normal(size=rows)


@pytest.mark.parametrize(
    ("rows", "parameters"),
    [
        (300, {"options": {"metric.nonlinear": False}}),
        (4000, {"max_centers": 30, "options": QUICK}),
        (1000, {"max_centers": 100, "method": "paper", "options": {"rippa.epochs": 1}}),
    ],
    ids=["exact", "many rows", "paper"],
)
def test_the_bars_follow_the_noise(rows, parameters):
    model, (x, y) = TwoLayerRegressor(**parameters).fit(*uneven(rows, 0)), uneven(6000, 1)
    inside, std = covered(model, x, y), model.predict(x, return_std=True)[1]
    loud, quiet = x[:, 0] > 0.8, x[:, 0] < 0.2
    assert inside[loud].mean() > 0.89 and inside[quiet].mean() > 0.89
    assert std[loud].mean() > 2 * std[quiet].mean()
    assert any("wide as elsewhere, where x1 is from 0." in line for line in model.inspect().regions)


def test_they_can_be_made_even():
    model = TwoLayerRegressor(options={"error_bars.local": False, "metric.nonlinear": False}).fit(
        *uneven(150, 0)
    )
    std = model.predict([[0.1, 0.5], [0.9, 0.5]], return_std=True)[1]
    assert std[1] == pytest.approx(std[0], rel=0.1)


def test_they_follow_the_scatter_of_repeated_counts():
    rates = np.linspace(1, 400, 15).repeat(40)
    model = TwoLayerRegressor().fit(rates[:, None], np.random.default_rng(0).poisson(rates))
    low, high = model.predict_interval([[40], [360]])
    np.testing.assert_allclose((high - low) / 3.92, np.sqrt([40, 360]), rtol=0.3)


@pytest.mark.parametrize("seed", range(2))
def test_they_grow_enough_beyond_the_range(seed):
    def function(x):
        return 3 * x[:, 0] + x[:, 0] ** 2 + np.sin(4 * x[:, 1])

    x, new = np.split(np.random.default_rng(seed).random((550, 2)), [50])
    model = TwoLayerRegressor().fit(x, function(x))
    for moved in (new * [0.25, 1] + [1, 0], new + np.array([1, 0]), new * [-1, 1]):
        assert covered(model, moved, function(moved)).mean() > 0.94
    assert np.median(model.predict(new, return_std=True)[1]) < 1e-3


def test_one_at_a_time_runs_get_a_warning_and_wide_bars_off_the_axes():
    def function(x):
        return x[:, 0] + x[:, 1] ** 2 / 2 + 0.2 * x[:, 2] + 4 * (x[:, 0] - 0.5) * (x[:, 2] - 0.5)

    x = np.unique(0.5 + np.linspace(-0.5, 0.5, 9)[:, None, None] * np.eye(3), axis=0).reshape(-1, 3)
    x, new = np.unique(x, axis=0), np.random.default_rng(0).random((500, 3))
    model = TwoLayerRegressor().fit(x, function(x))
    assert any("one input at a time" in notice for notice in model.notices_)
    assert covered(model, new, function(new)).mean() > 0.9 and model.new_design_nmse_ > 0.3
    on_axis, off_axis = model.predict([[0.8, 0.5, 0.5], [0.8, 0.5, 0.8]], return_std=True)[1]
    assert off_axis > 10 * on_axis


def test_a_box_behnken_design_is_fitted_as_well_as_by_a_quadratic():
    def function(x):
        return 70 + x @ [5, -3, 2] - x**2 @ [4, 3, 2] + 3 * x[:, 0] * x[:, 1]

    def terms(x):
        return np.column_stack([x**0, x, *(x[:, i] * x[:, j] for i in range(3) for j in range(i + 1))])

    edges = [row for row in itertools.product((-1, 0, 1), repeat=3) if np.abs(row).sum() == 2]
    x, new = np.array(edges + [(0, 0, 0)] * 3, float), np.random.default_rng(0).uniform(-1, 1, (500, 3))
    y = function(x) + 0.3 * np.random.default_rng(1).normal(size=15)
    quadratic = terms(new) @ np.linalg.lstsq(terms(x), y)[0]
    model = TwoLayerRegressor().fit(x, y)
    assert (
        nmse(model, new, function(new))
        < 1.5 * np.mean((quadratic - function(new)) ** 2) / function(new).var()
    )
    assert not model.optimize(maximize=0).on_bound


def test_exactly_quadratic_targets_do_not_turn_a_wavy_one_into_noise():
    # An optimizer's runs: a first design, some along an edge, and a cluster.
    x = np.vstack([qmc.LatinHypercube(2, rng=1).random(10), np.reshape(PICKS, (-1, 2))])
    a, b = x.T
    wavy = 1.5 - a - 2 * b - np.sin(2 * np.pi * (a**2 - 2 * b)) / 2
    model = TwoLayerRegressor().fit(x, np.column_stack([a + b, wavy, a**2 + b**2]))
    assert abs(model.predict(x)[:, 1] - wavy).mean() < 0.01
