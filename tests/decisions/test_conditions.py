import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import qmc

from vkoga2l import Study, TwoLayerRegressor, load
from vkoga2l.data.gaps_in_targets import regions_of_gaps
from vkoga2l.decisions.optimization.optimum import _percent_below
from vkoga2l.model.success import JointSuccess, SuccessModel

pytestmark = pytest.mark.filterwarnings("ignore:Kept", "ignore:Skipped")

SQUARE = {"a": (0, 1), "b": (0, 1)}
LIGHTEST = {"minimize": "mass", "subject_to": "stress<=0.9"}


def square(rows, seed=0):
    return pd.DataFrame(qmc.Halton(2, seed=seed).random(rows), columns=["a", "b"])


def bracket(x):
    """The lightest design with a finite stress has a = 0.4 and b = 0."""
    a, b = x["a"], x["b"]
    return {"mass": a + b**2, "stress": np.where(a < 0.4, np.inf, (1 - a) ** 2 + b)}


def disk(x):
    """The largest y that passes is 1.131."""
    return {"y": x["a"] + x["b"], "ok": (x["a"] ** 2 + x["b"] ** 2 < 0.64).astype(float)}


def fitted(x, columns, **options):
    return TwoLayerRegressor(options=options).fit(x, pd.DataFrame(columns))


@pytest.fixture(scope="module")
def gapped():
    return fitted(x := square(40), bracket(x))


@pytest.fixture(scope="module")
def pass_fail():
    results = disk(x := square(40))
    return fitted(x, results | {"failed": 1 - results["ok"]})


@pytest.mark.slow
def test_only_an_aim_that_needs_a_target_avoids_where_it_is_infinite(gapped):
    assert any("'stress' are missing or infinite in a region" in notice for notice in gapped.notices_)
    best = gapped.optimize(**LIGHTEST, bounds=SQUARE, chance=0.95)
    assert best.feasible and 0.4 < best.inputs["a"] < 0.5 and 0.95 - 1e-6 <= best.success_chance < 0.99
    assert (gapped.suggest(n=3, **LIGHTEST)["a"] > 0.38).all()
    free = gapped.optimize("mass", bounds=SQUARE)
    assert free.inputs["a"] < 0.01 and free.success_chance == 1


@pytest.mark.slow
def test_an_infinite_target_misses_its_limits_and_no_others(gapped):
    found = gapped.propagate(SQUARE, ["stress<=5", "mass<=5"], propose=2)
    assert found.chance == pytest.approx(0.6, abs=0.04) and found.failing == pytest.approx(0.4, abs=0.04)
    assert found.limit_chances == pytest.approx({"stress<=5": found.chance, "mass<=5": 1})
    assert gapped.propagate(SQUARE, "mass<=5").chance == pytest.approx(1)


@pytest.mark.parametrize("options", [{"targets.sharing": "all"}, {"rows.failures": "ignore"}])
def test_skipped_rows_teach_too_unless_failures_are_ignored(options):
    model = fitted(x := square(24), bracket(x), **options)
    best = model.optimize(**LIGHTEST, bounds=SQUARE)
    assert (best.inputs["a"] > 0.35) == ("rows.failures" not in options)


@pytest.mark.parametrize("share", [0.1, 0.5])
@pytest.mark.slow
def test_a_target_that_was_not_measured_at_random_is_no_risk(share):
    x = square(40, 1)
    stress = ((1 - x.a) ** 2 + x.b).mask(np.random.default_rng(1).random(40) < share)
    best = fitted(x, {"mass": x.a + x.b**2, "stress": stress}).optimize(
        **LIGHTEST, bounds=SQUARE, chance=0.95
    )
    assert best.feasible and best.success_chance == 1
    assert best.targets["mass"] == pytest.approx(1 - 0.9**0.5, abs=0.01)


def test_a_region_is_found_among_thousands_of_targets_with_scattered_holes():
    generator = np.random.default_rng(0)
    x, is_missing = generator.random((200, 3)), generator.random((200, 3000)) < 0.03
    is_missing[x[:, 0] < 0.3, :500] = True
    is_missing[x[:, 1] > 0.7, 2999] = True
    regions = regions_of_gaps(x, is_missing, 8)
    lacking = {target: mask for targets, mask in regions for target in targets}
    assert len(regions) <= 8 and len(lacking) < 520
    assert all((lacking[target] == (x[:, 0] < 0.3)).mean() > 0.9 for target in range(500))
    assert (lacking[2999] == is_missing[:, 2999]).all()


@pytest.fixture(scope="module")
def best_among_failed_runs():
    results = disk(x := square(40))
    return fitted(x, {"y": results["y"].where(results["ok"] == 1)}).optimize(maximize="y", chance=0.95)


@pytest.mark.parametrize("limit", ["ok>=0.5", "ok>=1", "failed<=0", "0.5<=ok<=1", "1-ok<=0"])
def test_a_limit_on_zeros_and_ones_is_judged_as_failed_runs_are(pass_fail, best_among_failed_runs, limit):
    best = pass_fail.optimize(maximize="y", subject_to=limit, chance=0.95)
    assert best.feasible and best.chance == pytest.approx(0.95, abs=0.005)
    assert np.hypot(*best.inputs.values()) < 0.8
    assert best.targets["y"] == pytest.approx(best_among_failed_runs.targets["y"], abs=0.005)


def test_a_limit_between_zero_and_one_is_the_least_chance_of_a_pass(pass_fail):
    assert pass_fail.optimize(maximize="y", subject_to="failed<=0.1").chance == pytest.approx(0.9, abs=0.005)
    assert pass_fail.optimize(maximize="y", subject_to="ok>=0").chance == 1
    with pytest.warns(UserWarning, match="'ok>=1' is met with a chance of"):
        corner = pass_fail.optimize(maximize="y", subject_to="ok>=1", bounds=dict.fromkeys("ab", (0.8, 1)))
    assert not corner.feasible


@pytest.mark.slow
def test_the_yield_of_a_pass_is_the_area_that_passes(pass_fail):
    found = pass_fail.propagate(SQUARE, ["ok>=1", "y>=0.5"], propose=3)
    low, high = found.limit_chance_intervals["ok>=1"]
    assert low < 0.16 * np.pi < high < low + 0.2 and found.failing == 0
    assert found.chance == pytest.approx(0.16 * np.pi - 0.125, abs=0.04)
    assert found.importance["a"] == pytest.approx(0.5, abs=0.2) and len(found.proposals["a"]) == 3


def test_repeated_trials_count_each():
    x = pd.DataFrame({"a": np.linspace(0, 1, 10).repeat(20)})
    ok = (np.tile(np.arange(20), 10) >= 20 * x.a).astype(float)
    found = fitted(x, {"ok": ok}).propagate({"a": (0.2, 0.3)}, "ok>=1")
    assert found.chance == pytest.approx(0.75, abs=0.07)


@pytest.mark.slow
def test_classifiers_survive_a_file_and_a_pickle(gapped, pass_fail, tmp_path):
    for model, aims in ((gapped, LIGHTEST), (pass_fail, {"maximize": "y", "subject_to": "failed<=0"})):
        model.save(tmp_path / "model.safetensors")
        expected = model.optimize(**aims)
        for copy in (load(tmp_path), pickle.loads(pickle.dumps(model))):
            assert copy.optimize(**aims).inputs == pytest.approx(expected.inputs, abs=1e-4)


def test_a_joint_margin_goes_with_the_product_of_the_chances(gapped, pass_fail):
    first, second = (model._fitted().classifiers[0].model.latent for model in (gapped, pass_fail))
    models = SuccessModel(first, 0.9, 3.0), SuccessModel(second, 0.8, 0.5)
    joint, x = JointSuccess(models), torch.from_numpy(square(50, 2).to_numpy(copy=True))
    chances = models[0].chance(x) * models[1].chance(x)
    torch.testing.assert_close(joint.chance(x), chances)
    np.testing.assert_allclose([joint.margin_for(float(one)) for one in chances], joint.margin(x), atol=1e-4)


@pytest.mark.parametrize(
    ("chance", "wanted", "text"), [(0.87, 0.95, "87%"), (0.9496, 0.95, "94.96%"), (0.9986, 0.999, "99.86%")]
)
def test_a_chance_that_falls_short_is_not_rounded_up_to_the_wanted_one(chance, wanted, text):
    assert _percent_below(chance, wanted) == text


def studied(solver, names, **aims):
    study = Study(SQUARE, names, **aims)
    for _ in range(7):
        rows = study.ask(4)
        study.tell(rows | {name: solver(rows)[name] for name in names})
    return pd.DataFrame(study.runs)


@pytest.mark.slow
def test_a_study_works_along_the_edge_of_an_infinite_target():
    runs = studied(bracket, ["mass", "stress"], **LIGHTEST)
    assert (runs.a[8:] < 0.4).sum() <= 10 and runs.mass[runs.stress <= 0.9].min() < 0.42


@pytest.mark.slow
def test_most_runs_of_a_study_pass():
    runs = studied(disk, ["y", "ok"], maximize="y", subject_to="ok>=0.5")
    assert runs.ok[8:].mean() > 0.5 and runs.y[runs.ok == 1].max() > 1
