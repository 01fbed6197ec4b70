import io

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES, finite_differences, uniform, wave
from scipy import integrate, stats
from scipy.spatial.distance import cdist, pdist

from vkoga2l import InputError, TwoLayerRegressor, load
from vkoga2l.decisions.goal import Goal
from vkoga2l.decisions.optimization.acquisition import confidence_bound, expected_improvement
from vkoga2l.decisions.optimization.batch import KrigingBeliever
from vkoga2l.decisions.pareto import Front, log_improvement
from vkoga2l.decisions.space import Space
from vkoga2l.problem.aims import Aims

SQUARE = {"a": (-1, 1), "b": (-1, 1)}


@pytest.fixture(scope="module")
def runs():
    a, b = np.random.default_rng(0).uniform(-1, 1, (2, 40))
    return pd.DataFrame({"a": a, "b": b, "bowl": (a - 0.2) ** 2 + b**2, "growth": np.exp(4 * (a + b))})


@pytest.fixture(scope="module")
def model(runs):
    fitted = TwoLayerRegressor().fit(runs[["a", "b"]], runs[["bowl", "growth"]])
    assert fitted._fitted().predictor.transform.power[1] == 0
    return fitted


@pytest.mark.slow
def test_optima_are_the_exact_ones(model):
    free = model.optimize(minimize=0)
    assert free.inputs == pytest.approx({"a": 0.2, "b": 0}, abs=0.01)
    assert (free.feasible, free.on_bound, free.far, free.notices) == (True, [], False, [])
    limited = model.optimize(minimize="bowl", subject_to=f"{np.exp(4)} <= growth <= 1e9")
    assert limited.inputs == pytest.approx({"a": 0.6, "b": 0.4}, abs=0.01)
    assert limited.feasible and 0.45 < model.optimize(maximize=1, subject_to="bowl<=0.25").chance < 0.6
    mean, std = model.predict(pd.DataFrame([limited.inputs]), return_std=True)
    np.testing.assert_allclose(
        [[*limited.targets.values()], [*limited.std.values()]], [*mean, *std], rtol=1e-4
    )
    discrete = model.optimize(
        minimize="bowl", subject_to="growth>0", bounds={"a": "-1:1:int", 1: {-0.5, 0.3}}
    )
    assert discrete.inputs == {"a": 0, "b": 0.3}


def test_an_optimum_says_what_is_wrong_with_it(model):
    outside = model.optimize(maximize="growth", bounds={"a": (0, 1.5), "b": 0.1})
    assert (outside.inputs, outside.on_bound, outside.far) == ({"a": 1.5, "b": 0.1}, ["a"], True)
    with pytest.warns(UserWarning, match="Infeasible.*'bowl'"):
        nearest = model.optimize(maximize="growth", subject_to="bowl<=-1")
    assert not nearest.feasible and nearest.inputs == pytest.approx({"a": 0.2, "b": 0}, abs=0.02)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"minimize": "drag"}, "no target"),
        ({"subject_to": "bowl<=1+"}, "cannot read"),
        ({"subject_to": "bowl==1"}, "give a target a band"),
        ({"bounds": {"c": 1}}, "no input"),
        ({"bounds": {"a": (1, 0)}}, "lower end first"),
        ({"bounds": {"a": (0, None)}}, "finite numbers"),
    ],
)
def test_a_bad_goal_is_refused(model, change, cause):
    for decide in (model.optimize, model.suggest):
        with pytest.raises(InputError, match=cause):
            decide(**{"minimize": 0} | change)


def test_an_optimum_needs_an_objective(model):
    with pytest.raises(InputError, match="one target"):
        model.optimize()


@pytest.mark.parametrize("knows", [True, False])
def test_a_batch_is_new_and_spread_and_starts_near_the_optimum(model, runs, knows):
    goal = {
        "n": 3,
        "known": runs if knows else None,
        "minimize": "bowl",
        "subject_to": f"growth>={np.exp(4)}",
    }
    picks = pd.DataFrame(model.suggest(**goal))
    assert picks.iloc[0].tolist() == pytest.approx([0.6, 0.4], abs=0.05)
    assert pdist(picks).min() > 0.015 and cdist(picks, runs[["a", "b"]]).min() > 1e-5
    candidates = pd.concat([runs, pd.DataFrame({"a": [-0.9, 0.61, 0.61, 0.9], "b": [0, 0.41, 0.41, 0.9]})])
    chosen = model.suggest(candidates, **goal)
    assert chosen[0] == 41 and sorted(chosen) == [40, 41, 43]


def test_improvement_is_the_integral_even_where_it_underflows():
    for z in (2.0, -0.5, -3.0, -60.0):
        scaled = integrate.quad(lambda t, z=z: t * np.exp(z * t - t * t / 2), 0, 20, points=[0.1])[0]
        found = log_improvement(*torch.tensor([3 * z, 3], dtype=torch.float64))
        assert float(found) == pytest.approx(np.log(3 * scaled) + stats.norm.logpdf(z))


def test_a_search_works_in_inference_mode_and_after_it():
    with torch.inference_mode():
        model = TwoLayerRegressor().fit(*wave(15, 2))
        model.predict(uniform(3, 2), return_std=True)
        inside = model.suggest(n=1, minimize=0)
    assert model.suggest(n=1, minimize=0) == inside


def test_known_rows_that_the_fit_has_seen_do_not_lower_the_variance():
    x, y = wave(30, 2, noise=0.2)
    saved, new = TwoLayerRegressor().fit(x, y)._fitted(), uniform(20, 2, seed=1)
    space, aims = Space.of(saved, None), Aims.parse(saved.schema, minimize=0)
    goal, before = Goal.of(saved, aims, new), saved.predictive.variance(new)
    torch.testing.assert_close(KrigingBeliever.of(space, goal, x, 0, 0).goal.predictive.variance(new), before)
    with_more = KrigingBeliever.of(space, goal, np.vstack([x, new[:1]]), 0, 0).goal.predictive
    torch.testing.assert_close(
        with_more.variance(new), saved.predictive.conditioned_on(new[:1]).variance(new)
    )


@pytest.mark.slow
def test_equivalent_limits_give_the_same_answers():
    x, y = wave(60, 2, noise=0.03)
    model = TwoLayerRegressor().fit(x, np.column_stack([y, x[:, 0] + (x[:, 1] - 0.3) ** 2]))
    saved, new, texts = model._fitted(), uniform(2000, 2, seed=1), ["-0.125<=y1<=0.125", "abs(y1)<=0.125"]
    goals = [Goal.of(saved, Aims.parse(saved.schema, 1, None, text), new) for text in texts]
    band, formula = (goal.outlook(new).log_chance.exp() for goal in goals)
    assert ((band > 0.1) & (band < 0.9)).sum() > 10 and (band - formula).abs().max() < 0.05
    band, formula = (model.optimize(1, subject_to=text, chance=0.9) for text in texts)
    assert band.feasible and formula.feasible and formula.inputs == pytest.approx(band.inputs, abs=0.01)


@pytest.mark.parametrize("acquisition", [expected_improvement, confidence_bound])
@pytest.mark.parametrize("aims", [("bowl", None, "growth>=2"), (["bowl", "a/growth"], None, "bowl*b<=0.1")])
def test_autograd_gives_the_gradient_of_an_acquisition(acquisition, aims):
    x, y = wave(15, 2, noise=0.1)
    table = pd.DataFrame({"bowl": y, "growth": np.exp(2 * x.sum(1) + y)})
    saved, new = (
        TwoLayerRegressor().fit(pd.DataFrame(x, columns=["a", "b"]), table)._fitted(),
        uniform(6, 2, seed=1),
    )
    goal = Goal.of(saved, Aims.parse(saved.schema, *aims), uniform(50, 2)).conditioned_on(
        uniform(2, 2, seed=2)
    )
    front = Front(np.zeros((1, goal.count)))
    wanted = finite_differences(
        lambda x: acquisition(goal, front, torch.from_numpy(x)).numpy(), new.numpy(), 1e-5
    )
    (found,) = torch.autograd.grad(acquisition(goal, front, new.requires_grad_()).sum(), new)
    np.testing.assert_allclose(found, wanted[:, 0], rtol=2e-3, atol=1e-4)


def test_sobol_indices_are_the_exact_ones(model):
    found = model.sobol(SQUARE)
    alone, mean, square = 4 / 45 + 0.16 / 3, np.sinh(4) / 4, np.sinh(8) / 8
    bowl, first = np.array([alone, 4 / 45]) / (alone + 4 / 45), mean**2 / (square + mean**2)
    np.testing.assert_allclose(found.first, [bowl, [first] * 2], atol=0.02)
    np.testing.assert_allclose(found.total, [bowl, [1 - first] * 2], atol=0.02)
    scatter = np.std([model.sobol(SQUARE, seed=seed).first[1] for seed in range(1, 7)], ddof=1)
    assert scatter / 3 < found.first_error[1].mean() < 3 * scatter


def test_categories_and_dates_through_the_commands(cli, tmp_path):
    rows = pd.read_csv(io.StringIO(cli("design", "-n", 30, "day=2024-01-01:2024-03-31", "kind=x,y,z").out))
    days = (pd.to_datetime(rows.day) - pd.Timestamp("2024-02-10")).dt.days
    cost = ((days / 30) ** 2 + rows.kind.map({"x": 1, "y": 0, "z": 0.5})).rename("cost")
    TwoLayerRegressor().fit(rows, cost).save(path := tmp_path / "model")
    best = cli("optimize", path, "--minimize", "cost").out.splitlines()
    assert best[0] == "day,kind,cost,cost_std" and best[1].startswith("2024-02-10,y,")
    bounds = ["--bound", "kind=x,Z", "--bound", "day=2024-03-01:2024-03-02"]
    assert "\n2024-03-01,z," in cli("optimize", path, "--minimize", "cost", *bounds).out
    rows.to_csv(known := tmp_path / "known.csv", index=False)
    left = {f"2024-03-0{day},{kind}" for day in "12" for kind in "xz"} - set(rows.day + "," + rows.kind)
    for goal in ([], ["--minimize", "cost"]):
        result = cli("suggest", path, "-n", 6, *goal, *bounds, "--known", known)
        assert sorted(result.out.split()[1:]) == sorted(left) and "Found only" in result.err
    assert cli("suggest", path, "-n", 1, known).code == 0
    lines = cli("inspect", path, "--sobol", "--bound", "kind=y").out.splitlines()
    totals = {line.split()[-1]: float(line.split()[3]) for line in lines[-2:]}
    assert totals == pytest.approx({"day": 1, "kind": 0}, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_file_of_format_1_decides_too(method):
    model = load(FIXTURES / "format-1" / method)
    picks = model.suggest(n=20)
    predicted = model.predict(picks).reshape(20, -1)[:, -1]
    assert model.optimize(maximize=-1).targets[model.target_names[-1]] >= predicted.max()
    assert model.predict(model.suggest(n=1, maximize=-1)).ravel()[-1] > np.median(predicted)
    assert (model.sobol().total.sum(1) > 0.98).all()
