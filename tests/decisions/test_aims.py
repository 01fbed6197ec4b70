"""Formulas, chances, fronts, failed runs and rules among the inputs, in optimize and suggest."""

import io

import numpy as np
import pandas as pd
import pytest
import torch

from vkoga2l import InputError, TwoLayerRegressor, load
from vkoga2l.decisions.pareto import hypervolume, log_volume_gain, non_dominated, open_boxes

SQUARE = {"a": (0, 1), "b": (0, 1)}
SHARED = {"targets.sharing": "all"}


def square(rows, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).random((rows, 2)), columns=["a", "b"])


def results(x):
    return pd.DataFrame({"f": x.a**2 + x.b**2, "g": (x.a - 1) ** 2 + x.b**2, "h": 1 + x.a + 2 * x.b})


@pytest.fixture(scope="module")
def model():
    return TwoLayerRegressor(options=SHARED).fit(square(30), results(square(30)))


@pytest.fixture(scope="module")
def noisy():
    noise = 0.05 * np.random.default_rng(1).normal(size=(150, 3))
    return TwoLayerRegressor(options=SHARED).fit(square(150), results(square(150)) + noise)


def test_formulas_of_inputs_and_targets_have_the_optimum_of_a_fine_grid(model):
    best = model.optimize(maximize="h/(1+f)", subject_to=["b<=0.6*a", "g*h<=1"], bounds=SQUARE)
    grid = pd.DataFrame(np.mgrid[0:1:1001j, 0:1:1001j].reshape(2, -1).T, columns=["a", "b"])
    allowed = pd.concat([grid, results(grid)], axis=1).query("b <= 0.6 * a and g * h <= 1")
    assert best.objectives["h/(1+f)"] == pytest.approx((allowed.h / (1 + allowed.f)).max(), abs=1e-3)
    assert best.feasible and best.inputs["b"] <= 0.6 * best.inputs["a"]


def test_an_equality_holds_in_the_optimum_and_in_every_pick(model):
    assert model.optimize("f", subject_to="a+2*b==1").inputs == pytest.approx({"a": 0.2, "b": 0.4}, abs=0.01)
    for aims in ({"minimize": "f"}, {}):
        picks = model.suggest(n=2, subject_to="a+2*b==1", **aims)
        np.testing.assert_allclose(picks["a"] + 2 * picks["b"], 1, atol=1e-12)
    candidates = square(50, 2)
    assert (
        candidates.iloc[model.suggest(candidates, 5, minimize="f", subject_to="a>=2*b")].eval("a >= 2 * b")
    ).all()


@pytest.mark.parametrize("limits", [["h>=2.5"], ["h>=2.5", "g<=0.6"], ["h-g>=2"]])
def test_a_stated_chance_is_the_share_of_runs_that_meet_the_limits(noisy, limits):
    best = noisy.optimize("f", subject_to=limits, chance=0.9)
    runs = results(pd.DataFrame([best.inputs] * 4000)) + 0.05 * np.random.default_rng(2).normal(
        size=(4000, 3)
    )
    assert 0.9 - 1e-6 <= best.chance < 0.93 and 0.85 < runs.eval(" and ".join(limits)).mean() < 0.99
    assert noisy.optimize("f", subject_to=limits).chance < 0.55


@pytest.mark.slow
def test_a_chance_that_cannot_be_had_is_said(noisy):
    with pytest.warns(UserWarning, match="with a chance of 99%"):
        assert not noisy.optimize("f", subject_to="2.49<=h<=2.51", chance=0.99).feasible
    with pytest.raises(InputError, match="between 0 and 1"):
        noisy.optimize("f", chance=95)


def test_a_front_is_the_true_one_and_evenly_spread(model, cli, tmp_path):
    model.save(tmp_path / "model.safetensors")
    bounds = "--bound", "a=0:1", "--bound", "b=0:1"
    front = pd.read_csv(
        io.StringIO(cli("optimize", tmp_path, "--minimize", "f", "--minimize", "g", "-n", 9, *bounds).out)
    )
    assert len(front) == 9 and front.b.max() < 0.02 and front.f.is_monotonic_increasing
    assert front.a.min() < 0.02 and front.a.max() > 0.98 and front.a.diff().max() < 0.25


def test_picks_for_a_front_lie_on_it_and_come_with_their_predictions(model, cli, tmp_path):
    model.save(tmp_path / "model.safetensors")
    square(30).to_csv(tmp_path / "runs.csv", index=False)
    (tmp_path / "study.yaml").write_text(
        "inputs: {a: '0:1', b: [0, 1]}\nminimize: [f, g]\nsubject_to: h<=1.8"
    )
    flags = "-n", 3, "--known", tmp_path / "runs.csv", "--study", tmp_path / "study.yaml", "--predictions"
    picks = pd.read_csv(io.StringIO(cli("suggest", tmp_path, *flags).out))
    assert picks.b.max() < 0.02 and picks.a.max() < 0.81 and picks.a.sort_values().diff().min() > 0.05
    np.testing.assert_allclose(picks.g_predicted, results(picks).g, atol=1e-3)
    assert (picks.success_chance == 1).all() and picks.chance.between(0.3, 1).all() and "f_std" in picks


@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_gain_in_volume_equals_that_of_draws(size):
    generator = np.random.default_rng(size)
    front, reference, mean = generator.random((6, size)), np.full(size, 1.2), np.full(size, 0.3)
    points = 1.2 * generator.random((200_000, size))
    assert hypervolume(front, reference) == pytest.approx(
        1.2**size * (points[:, None] >= front).all(2).any(1).mean(), abs=0.01
    )
    draws = mean + 0.3 * generator.normal(size=(600, size))
    gains = np.array([hypervolume(np.vstack([front, one]), reference) for one in draws]) - hypervolume(
        front, reference
    )
    boxes, at = (
        torch.from_numpy(open_boxes(front[non_dominated(front)], reference)),
        torch.from_numpy(mean[None]),
    )
    assert float(log_volume_gain(boxes, at, 0 * at + 0.3).exp()) == pytest.approx(
        gains.mean(), abs=3 * gains.std() / 600**0.5
    )


@pytest.mark.slow
def test_the_optimum_stays_on_the_safe_side_of_failures_and_says_so(tmp_path):
    x = square(80)
    fitted = TwoLayerRegressor()
    with pytest.warns(UserWarning, match="for failed runs"):
        fitted.fit(x, ((x - 0.8) ** 2).sum(axis=1).where(x.a + x.b < 1.2))
    fitted.save(tmp_path / "model.safetensors")
    model, new = load(tmp_path), square(500, 1)
    np.testing.assert_array_equal(model.success_chance(new), fitted.success_chance(new))
    assert ((model.success_chance(new) > 0.5) == (new.a + new.b < 1.2)).mean() > 0.95
    best, sure = (model.optimize(0, bounds=SQUARE, chance=chance) for chance in (None, 0.97))
    assert 1.1 < sum(best.inputs.values()) < 1.2 and "near runs that failed" in best.notices[0]
    assert sure.feasible and sure.success_chance >= 0.97 - 1e-6
    assert (pd.DataFrame(model.suggest(n=8, bounds=SQUARE)).sum(axis=1) < 1.25).all()


@pytest.mark.filterwarnings("ignore:Skipped")
@pytest.mark.parametrize("seed", range(3))
def test_failures_at_random_fence_nothing_off(seed):
    x = square(60, seed)
    distances = ((x - 0.4) ** 2).sum(axis=1)
    y = distances.mask((np.arange(60) < 4) | (distances == distances.min()))
    model = TwoLayerRegressor().fit(x, y)
    assert model.optimize(0).inputs == pytest.approx({"a": 0.4, "b": 0.4}, abs=0.01)
    assert (TwoLayerRegressor(options={"rows.failures": "ignore"}).fit(x, y).success_chance(x) == 1).all()


def test_a_mixture_stays_one(tmp_path):
    x = pd.DataFrame(np.random.default_rng(0).dirichlet(np.ones(3), 30).round(4), columns=["a", "b", "c"])
    fitted = TwoLayerRegressor().fit(x, x.a + 2 * x.b + 4 * x.a * x.b)
    assert any("a + b + c = 1" in notice for notice in fitted.notices_)
    fitted.save(tmp_path / "model.safetensors")
    best = load(tmp_path).optimize(maximize=0, bounds={"c": (0, 1)})
    assert best.inputs == pytest.approx({"a": 0.375, "b": 0.625, "c": 0}, abs=0.01)
    np.testing.assert_allclose(sum(fitted.suggest(n=2, maximize=0).values()), 1, atol=1e-12)


def test_an_input_that_a_category_lacks_is_held():
    x = square(60).assign(kind=["fin", "pin"] * 30)
    y = np.where(x.kind == "fin", 1 + 2 * (x.a - 0.3) ** 2, 1.2 + np.sin(3 * x.b))
    x = x.assign(a=x.a.where(x.kind == "fin"), b=x.b.where(x.kind == "pin"))
    model = TwoLayerRegressor(missing="impute").fit(x, y)
    best = model.optimize(0)
    assert best.inputs == pytest.approx({"a": 0.3, "b": x.b.median(), "kind": "fin"}, abs=0.01)
    picks = pd.DataFrame(model.suggest(n=6))
    assert (picks.b[picks.kind == "fin"] == x.b.median()).all()
