"""Targets with a floor or a ceiling."""

import itertools

import numpy as np
import pytest
from helpers import nmse, quick

from vkoga2l import InputError, TwoLayerRegressor

SMOOTH = {"metric.nonlinear": False}


def cube(rows, seed=0):
    return np.random.default_rng(seed).random((rows, 3))


def damage(x):
    return 10 * np.maximum(0, np.exp(x[:, 0] * x[:, 1]) + x[:, 2] - 1.8)


def conversion(x):
    return 100 / (1 + np.exp(-14 * (x[:, 0] + 0.6 * x[:, 1] * x[:, 2] - 0.55)))


@pytest.fixture(scope="module", params=[1, -1])
def piled(request):
    return request.param, TwoLayerRegressor(options=SMOOTH).fit(cube(80), request.param * damage(cube(80)))


def test_a_pile_is_noticed_and_nothing_goes_beyond_it(piled):
    (sign, model), new = piled, 3 * cube(500, 1) - 1
    assert any(
        "pile up" in notice and ("above 0" if sign > 0 else "below") in notice for notice in model.notices_
    )
    assert min((sign * values).min() for values in (model.predict(new), *model.predict_interval(new))) == 0
    best = model.optimize(**{"minimize" if sign > 0 else "maximize": 0})
    assert best.targets["y"] == 0 and best.interval["y"] == (0, 0)


def test_the_response_behind_a_pile_is_learned_as_a_smooth_one(piled):
    (sign, model), new = piled, cube(2000, 1)
    unbounded = TwoLayerRegressor(options=SMOOTH | {"transform.piles": "none"}).fit(
        cube(80), damage(cube(80))
    )
    assert unbounded.predict(new).min() < 0
    assert nmse(model, new, sign * damage(new)) < 0.05 * nmse(unbounded, new, damage(new))


def test_limits_at_and_beyond_a_bound():
    y = np.column_stack([damage(cube(60)), cube(60)[:, 2]])
    model = TwoLayerRegressor(options=SMOOTH).fit(cube(60), y)
    assert model.optimize(minimize="y2", subject_to="y1>=0").targets["y2"] < 0.05
    best = model.optimize(maximize="y2", subject_to="y1<=0")
    assert best.feasible and 0.7 < best.targets["y2"] < 0.9
    with pytest.warns(UserWarning, match="Infeasible"):
        model.optimize(maximize="y2", subject_to="y1<=-1")


@pytest.mark.parametrize(("offset", "factor"), [(0, 1), (273.15, 3.7)])
def test_a_response_that_levels_off_stays_below_its_ceiling(offset, factor):
    x, new = cube(80) * [1.3, 1, 1] - [0.3, 0, 0], cube(500, 1)
    model = TwoLayerRegressor(options=SMOOTH).fit(x, offset + factor * conversion(x))
    assert (model.optimize(maximize=0).interval["y"][1] - offset) / factor == pytest.approx(100, abs=0.01)
    assert nmse(model, new, offset + factor * conversion(new)) < 1e-4


def test_a_floor_that_is_approached_invents_no_ceiling():
    x = cube(80)
    model = TwoLayerRegressor(options=SMOOTH | {"transform.range": {"y": [-3, None]}})
    model.fit(x, np.exp(12 * x[:, 0]) - 3)
    assert model.predict([[1.2, 0.5, 0.5]]) > 5 * np.exp(12)


@pytest.mark.parametrize(
    ("function", "beyond"),
    [
        (lambda x: x[:, 0] + 0 * x[:, 1], [-0.2, 0.5, 0.5]),
        (lambda x: x[:, 0] * (1 + x[:, 1]) * (1 + x[:, 2]), [-0.2, 0.5, 0.5]),
        (lambda x: ((x[:, :2] - 0.5) ** 2).sum(1), [0.5, 0.5, 0.5]),
    ],
    ids=["one input", "a product", "a bowl"],
)
def test_a_least_value_that_merely_repeats_is_no_floor(function, beyond):
    x = np.array(list(itertools.product(np.linspace(0, 1, 4), repeat=3)))
    model = TwoLayerRegressor(options={"transform.target": "none"}).fit(x, function(x))
    assert model.predict([beyond]) < function(x).min() - 0.01
    assert not any("pile up" in notice for notice in model.notices_)


def test_runs_that_crowd_near_an_optimum_are_no_floor():
    x = np.vstack([cube(30), 0.45 + 0.02 * cube(20, 1)])
    model = TwoLayerRegressor(options={"transform.target": "auto"}).fit(x, ((x - 0.5) ** 2).sum(1) - 3)
    assert model.optimize(minimize=0).targets["y"] == pytest.approx(-3, abs=1e-3)


@pytest.mark.filterwarnings("error:Pydantic serializer")
@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_stated_range_holds_where_no_row_is_near_it(method):
    x = cube(200)
    model = quick(30, {"transform.range": {"y": [None, 2.8]}}, method=method).fit(x, x.sum(1))
    assert model.predict_interval([[1.1, 1.1, 1.1]], 0.999)[1] == 2.8


def test_a_range_is_an_override(cli, tmp_path):
    table = np.column_stack([cube(20), cube(20).sum(1)])
    np.savetxt(tmp_path / "runs.csv", table, delimiter=",", header="a,b,c,yield", comments="")
    overrides = "data=table", f"data.path={tmp_path}/runs.csv", "data.target=yield", "logger=none"
    assert (
        cli("train", *overrides, "transform.range={yield:[0,2.9]}", f"hydra.run.dir={tmp_path}/m").code == 0
    )
    assert "yield = 2.9 " in cli("optimize", tmp_path / "m", "--maximize", "yield", "--bound", "a=0:3").err


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"z": [0, 1]}, "names 'z', but the targets are 'y'"),
        ({"y": [1, 0]}, "ascending"),
        ({"y": [0, "high"]}, "a number or null"),
        ({"y": [float("nan"), 1]}, "a number or null"),
        ({"y": 3}, r"\[floor,ceiling\]"),
        ([0, 1], "by target"),
        ({"y": [0, 1]}, "values lie outside, as far as 2"),
    ],
)
def test_a_bad_range_is_refused(stated, message):
    with pytest.raises(InputError, match=message):
        TwoLayerRegressor(options={"transform.range": stated}).fit(cube(20), cube(20).sum(1))


def test_noise_may_pass_a_stated_bound():
    y = damage(cube(60)) + 0.01 * np.random.default_rng(1).normal(size=60)
    model = TwoLayerRegressor(options=SMOOTH | {"transform.range": {"y": [0, None]}}).fit(cube(60), y)
    assert any("taken as noise" in notice for notice in model.notices_)
    assert nmse(model, cube(500, 1), damage(cube(500, 1))) < 5e-3
