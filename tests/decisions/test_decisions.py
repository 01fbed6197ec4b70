import io

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES
from scipy import integrate, stats
from scipy.spatial.distance import cdist, pdist

from vkoga2l import InputError, TwoLayerRegressor, load
from vkoga2l.decisions.conditioned_variance import ConditionedVariance
from vkoga2l.decisions.pareto import log_improvement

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


def test_the_conditioned_variance_has_no_noise_and_falls_at_a_pick(wing_model, wing):
    predictor, x = wing_model._fitted().predictor, torch.from_numpy(wing_model.encode(wing.iloc[500:510, :4]))
    conditioned = ConditionedVariance(predictor, x[:0])
    before = conditioned.variance(x)
    noise = predictor.noise * predictor.local_factors(x, predictor.noise + predictor.variance_of(x, "fit"))
    np.testing.assert_allclose(before + noise, predictor.standardized_variance(x), rtol=1e-4)
    conditioned.add(x[(pick := before[:, 0].argmax()), None])
    assert (conditioned.variance(x) <= before).all() and (
        conditioned.variance(x)[pick] < before[pick] / 2
    ).all()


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
