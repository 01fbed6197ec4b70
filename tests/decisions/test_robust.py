"""Robust designs, against yields that are known in closed form or counted with the true function."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from vkoga2l import InputError, Study, TwoLayerRegressor

RANGES = {"a": (1.0, 3.0), "b": (1.0, 3.0)}
SCATTER = {"a": "normal(0.05)", "b": "normal(0.1)"}


def solve(rows):
    a, b = rows["a"], rows["b"]
    return {"cost": a**2 + b**2, "sum": a + b, "gap": a - b, "growth": np.exp(3 * a) * (1 + (b - 2) ** 2)}


def parts(design, count=200_000):
    normal = np.random.default_rng(0).normal(size=(2, count))
    return solve({"a": design["a"] + 0.05 * normal[0], "b": design["b"] + 0.1 * normal[1]})


@pytest.fixture(scope="module")
def model():
    a, b = 0.7 + 2.6 * stats.qmc.LatinHypercube(2, rng=0).random(50).T
    return TwoLayerRegressor().fit({"a": a, "b": b}, pd.DataFrame(solve({"a": a, "b": b})))


@pytest.mark.parametrize("chance", [0.3, 0.9, 0.999])
def test_the_margin_is_that_of_the_normal_quantile(model, chance):
    best = model.optimize("cost", subject_to="sum>=4", tolerances=SCATTER, chance=chance)
    total = 4 + stats.norm.ppf(chance) * np.hypot(0.05, 0.1)
    assert [*best.inputs.values()] == pytest.approx([total / 2] * 2, abs=0.02)
    assert best.feasible and chance <= best.chance <= 1 - 0.75 * (1 - chance)
    assert best.objectives["cost"] == pytest.approx(parts(best.inputs)["cost"].mean(), rel=1e-3)


@pytest.mark.slow
def test_several_limits_share_the_risk_and_one_on_inputs_counts(model):
    limits = ["sum>=4", "a>=b+0.2"]
    best = model.optimize("cost", subject_to=limits, tolerances=SCATTER, chance=0.9)
    real = parts(best.inputs)
    assert ((real["sum"] >= 4) & (real["gap"] >= 0.2)).mean() == pytest.approx(0.905, abs=0.015)
    assert model.propagate(SCATTER, limits, at=best).chance == pytest.approx(best.chance, abs=0.01)


@pytest.mark.slow
def test_it_says_when_the_yield_rests_on_a_model_that_may_be_off(model):
    def notices(model):
        tight = dict.fromkeys("ab", "normal(0.005)")
        return " ".join(model.optimize("a", subject_to="gap>=0.5", tolerances=tight, chance=0.7).notices)

    a, b = 1 + 2 * stats.qmc.LatinHypercube(2, rng=0).random(12).T
    coarse = TwoLayerRegressor().fit({"a": a, "b": b}, {"gap": a - b + 0.2 * np.sin(3 * a * b)})
    assert "the real yield may be as low as" in notices(coarse)
    assert "real yield" not in notices(model)


@pytest.mark.slow
def test_a_bounded_tolerance_gets_no_more_margin_than_it_needs(model):
    best = model.optimize("cost", subject_to="sum>=4", tolerances={"a": "uniform(10%)"}, chance=0.999)
    assert 0.9 * best.inputs["a"] + best.inputs["b"] == pytest.approx(4, abs=0.02)


def test_the_objective_is_its_mean_in_the_users_units(model):
    best = model.optimize("growth", tolerances={"a": "normal(0.1)"}, bounds={"a": 1.5})
    assert best.objectives["growth"] == pytest.approx(np.exp(4.5 + 0.3**2 / 2), rel=0.01)


def test_without_an_objective_the_design_is_centered(model):
    best = model.optimize(subject_to=["3.9<=sum<=4.3", "-0.6<=gap<=0.6"], tolerances=SCATTER)
    assert best.targets["sum"] == pytest.approx(4.1, abs=0.01)
    assert best.chance == pytest.approx(2 * stats.norm.cdf(0.2 / np.hypot(0.05, 0.1)) - 1, abs=0.01)


@pytest.mark.slow
def test_a_yield_out_of_reach_gives_the_highest(model):
    with pytest.warns(
        UserWarning, match=r"no design was found with a yield of 95%. This one has the highest, 6\d"
    ):
        best = model.optimize("cost", subject_to="4<=sum<=4.2", tolerances=SCATTER, chance=0.95)
    assert not best.feasible and best.targets["sum"] == pytest.approx(4.1, abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tolerances": {"c": "normal(1%)"}}, "no input 'c'"),
        ({"tolerances": {"a": 0.1}}, "cannot read the tolerance"),
        ({"tolerances": {"a": "normal(1,2)"}}, "with one number"),
        ({"tolerances": {"a": "normal(-1%)"}}, "positive"),
        ({"tolerances": {"a": "cauchy(1%)"}}, "the distributions are"),
        ({"tolerances": {"a": "lognormal(0.1)"}}, "must be a percentage"),
        ({"tolerances": "a=normal(1%)"}, "must be a dict"),
        ({"tolerances": SCATTER, "subject_to": "a+b==4"}, "give that limit a band"),
        ({"tolerances": SCATTER, "chance": 95}, "between 0 and 1"),
    ],
)
def test_mistakes_are_named(model, arguments, message):
    with pytest.raises(InputError, match=message):
        model.optimize("cost", **arguments)


@pytest.mark.slow
def test_the_command_takes_tolerances_from_flags_and_from_a_study(model, cli, tmp_path):
    model.save(path := tmp_path / "model.safetensors")
    (tmp_path / "study.yaml").write_text(
        "inputs: {a: '1:3', b: '1:3'}\nminimize: cost\nsubject_to: sum>=4\n"
        "tolerances: {a: normal(0.05), b: normal(1)}\nchance: 0.9\n"
    )
    study = "--study", tmp_path / "study.yaml"
    result = cli("optimize", path, *study, "--tolerance", "b=normal(0.1)", "-o", tmp_path / "best.csv")
    assert "The yield is 9" in result.err and "The mean of cost" in result.err
    assert pd.read_csv(tmp_path / "best.csv")["sum"][0] == pytest.approx(4.145, abs=0.01)
    assert (
        "The yield is 9" in cli("propagate", path, *study, "--at", tmp_path / "best.csv", "b=normal(0.1)").err
    )


def looped(study, steps):
    with warnings.catch_warnings(action="error"):
        for _ in range(steps):
            rows = study.ask(4)
            study.tell(rows | solve(rows))
    return study


@pytest.mark.slow
def test_the_best_run_of_a_study_is_a_robust_design(tmp_path):
    study = Study(RANGES, ["cost", "sum"], "cost", subject_to="sum>=4", tolerances=SCATTER, chance=0.9)
    assert study.best is None
    real = parts(looped(study, 5).best)
    assert 0.88 < (real["sum"] >= 4).mean() < 0.95 and real["cost"].mean() < 8.7
    study.report(tmp_path / "report.html")
    assert "The best robust design is run" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_study_without_an_objective_raises_the_yield():
    study = looped(Study(RANGES, ["sum", "gap"], subject_to=["4.6<=sum<=5", "gap<=0"], tolerances=SCATTER), 4)
    real = parts(study.best)
    assert len(study.runs["a"]) == 16
    assert ((abs(real["sum"] - 4.8) <= 0.2) & (real["gap"] <= 0)).mean() > 0.9


def test_a_study_says_what_its_aim_lacks():
    with pytest.raises(InputError, match="chance is the yield under tolerances"):
        Study(RANGES, "cost", "cost", chance=0.9)
    with pytest.raises(InputError, match="tolerances need a limit"):
        Study(RANGES, "cost", tolerances=SCATTER)
