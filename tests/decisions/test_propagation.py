"""Yields, scatter and Sobol indices, against answers that are known in closed form or by brute force."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES
from scipy import stats
from scipy.stats import qmc

from vkoga2l import InputError, TwoLayerRegressor, load

TOLERANCES = {"a": stats.norm(0.5, 0.1), "b": stats.norm(0.5, 0.05), "kind": "x"}
# Under those, y = a + 2 b is normal.
Y = stats.norm(1.5, 0.02**0.5)


def square(rows, seed=0):
    return pd.DataFrame(qmc.LatinHypercube(2, rng=seed).random(rows), columns=["a", "b"])


def holds(interval, true, widest):
    return interval[0] <= true <= interval[1] and interval[1] - interval[0] < widest


def waves(x):
    return (np.sin(9 * x.a) + np.cos(7 * x.b) + 2 * x.a * x.b).rename("y")


@pytest.fixture(scope="module")
def model():
    x = square(60).assign(kind=["x", "<b>z"] * 30)
    y = pd.DataFrame({"y": x.a + 2 * x.b + (x.kind != "x"), "=cost": x.a * x.b})
    return TwoLayerRegressor(options={"targets.sharing": "all"}).fit(x, y)


@pytest.fixture(scope="module")
def path(model, tmp_path_factory):
    model.save(path := tmp_path_factory.mktemp("model") / "model.safetensors")
    return path


def test_every_figure_is_that_of_the_normal_distribution(model):
    found = model.propagate(TOLERANCES, ["y<=1.6", "a>=0.4"])
    both = stats.multivariate_normal([1.5, -0.5], [[0.02, -0.01], [-0.01, 0.01]]).cdf([1.6, -0.4])
    assert holds(found.chance_interval, both, 0.02) and found.chance == pytest.approx(both, abs=0.005)
    assert holds(found.limit_chance_intervals["y<=1.6"], Y.cdf(1.6), 0.02)
    assert found.limit_chances["a>=0.4"] == pytest.approx(stats.norm.cdf(1), abs=1e-3)
    assert holds(found.mean_interval["y"], 1.5, 0.01) and holds(found.std_interval["y"], Y.std(), 0.01)
    assert found.quantiles["y"] == pytest.approx({p: Y.ppf(p) for p in found.quantiles["y"]}, abs=0.005)
    assert found.mean["=cost"] == pytest.approx(0.25, abs=1e-3)
    assert found.importance == pytest.approx({"a": 0.5, "b": 0.5, "kind": 0}, abs=0.03)
    assert found.outside < 0.001 and found.failing == 0 and not found.notices
    assert (
        pickle.loads(pickle.dumps(found)).chance == model.propagate(TOLERANCES, ["y<=1.6", "a>=0.4"]).chance
    )


def test_a_rare_miss_is_found_to_a_few_percent(model):
    found = model.propagate(TOLERANCES, [f"y-0<={Y.isf(5e-4)}"])
    assert 1 - found.chance == pytest.approx(5e-4, rel=0.1) and holds(found.chance_interval, 1 - 5e-4, 3e-4)


@pytest.mark.parametrize(
    ("given", "distribution"),
    [
        ("normal(0.5,0.1)", stats.norm(0.5, 0.1)),
        ("normal(20%)", stats.norm(0.4, 0.08)),
        ("uniform(0.1)", stats.uniform(0.3, 0.2)),
        ("Uniform( 0.2, 0.6 )", stats.uniform(0.2, 0.4)),
        ("triangular(0.2,0.3,0.8)", stats.triang(1 / 6, 0.2, 0.6)),
        ("lognormal(0.4,0.1)", stats.Normal(mu=0.4, sigma=0.1)),
        (stats.beta(2, 5), stats.beta(2, 5)),
        (stats.bernoulli(0.3), stats.bernoulli(0.3)),
        ({0.2: 1, 0.6: 3}, stats.rv_discrete(values=([0.2, 0.6], [0.25, 0.75]))),
    ],
)
def test_each_distribution_has_its_mean_and_deviation(model, given, distribution):
    found = model.propagate({"a": given}, at={"a": 0.4, "b": 0.25, "kind": "x"})
    std = getattr(distribution, "std", None) or distribution.standard_deviation
    assert (found.mean["y"], found.std["y"]) == pytest.approx((distribution.mean() + 0.5, std()), abs=3e-3)


@pytest.mark.slow
def test_categories_have_weights_and_samples_keep_their_correlation(model):
    mixed = model.propagate({"a": 0.5, "b": 0.5, "kind": "x:3,<b>z:1"}, "y>=2")
    assert mixed.chance == pytest.approx(0.25, abs=1e-3)
    a = np.random.default_rng(0).normal(0.5, 0.1, 4000)
    samples = pd.DataFrame({"b": 0.75 - a / 2, "a": a})
    assert model.propagate({"kind": "x"}, samples=samples).std["y"] < 0.002
    assert model.propagate(samples.assign(kind="x", b=a)).std["y"] == pytest.approx(3 * a.std(), rel=0.01)


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ({"a": None}, "there is none for 'a'"),
        ({"c": 1}, "no input 'c'"),
        ({"a": "normal(0.5,-1)"}, "positive STD"),
        ({"a": "normal(0.5,nan)"}, "positive STD"),
        ({"a": "lognormal(-1,0.1)"}, "both positive"),
        ({"a": "uniform(2,1)"}, "LOW below HIGH"),
        ({"a": "triangular(0,2,1)"}, "ascending"),
        ({"a": "gauss(0,1)"}, "the distributions are normal"),
        ({"a": "normal(3%)"}, "needs a design"),
        ({"a": stats.norm}, "needs its parameters"),
        ({"a": stats.norm(0, -1)}, "no finite numbers"),
        ({"a": stats.multivariate_normal([0, 0])}, "of one number"),
        ({"kind": stats.norm()}, "is a category"),
        ({"kind": {"x": -1}}, "not negative"),
        ({"kind": "x:1,w:1"}, "'w'"),
        ({"a": [0.1, 0.2, 0.3]}, "at least 16"),
        ({"a": [0.1, np.nan] * 20}, "table of samples has"),
    ],
)
def test_bad_distributions_are_refused(model, inputs, words):
    with pytest.raises(InputError, match=words):
        model.propagate({name: one for name, one in (TOLERANCES | inputs).items() if one is not None})


@pytest.mark.slow
def test_proposed_runs_narrow_a_wide_interval_more_than_spread_ones():
    tolerances = {"a": stats.norm(0.6, 0.04), "b": stats.norm(0.4, 0.04)}
    parts = pd.DataFrame({name: one.rvs(10**5, n) for n, (name, one) in enumerate(tolerances.items())})
    limits = [f"y<={waves(parts).quantile(0.7)}"]

    def found(x, **more):
        return TwoLayerRegressor().fit(x, waves(x)).propagate(tolerances, limits, **more)

    first = found(square(14), propose=6)
    assert np.ptp(first.chance_interval) > 0.3 and "too wide to decide" in first.notices[0]
    proposed, spread = (
        found(pd.concat([square(14), more], ignore_index=True))
        for more in (pd.DataFrame(first.proposals), square(6, 1))
    )
    assert holds(proposed.chance_interval, 0.7, np.ptp(spread.chance_interval) / 2)


@pytest.mark.slow
def test_it_says_how_much_lies_outside_the_runs_or_among_failed_ones(model):
    beyond = model.propagate(TOLERANCES | {"a": "uniform(0.5,1.5)"})
    assert beyond.outside == pytest.approx(0.5, abs=0.03) and "training range of 'a'" in beyond.notices[0]
    x = square(120)
    crashing = TwoLayerRegressor().fit(x, (x.a + x.b).where(x.a < 0.7).rename("y"))
    found = crashing.propagate({"a": "uniform(0.5,0.9)", "b": 0.5}, "y<=5")
    assert found.failing == pytest.approx(0.5, abs=0.12) and holds(found.chance_interval, 0.5, 0.4)
    assert any("among runs that failed" in notice for notice in found.notices)


def test_the_command_writes_figures_runs_and_a_page(cli, path, tmp_path):
    best, page, runs = tmp_path / "best.csv", tmp_path / "page.html", tmp_path / "more.csv"
    best.write_text("a,b,kind,y,y_std\n0.5,0.5,x,1.5,0.1\n")
    done = cli(
        *("propagate", path, "a=normal(20%)", "b=normal(0.05)", "kind=x:1,<b>z:0", "--at", best),
        *("--subject-to", "y<=1.6", "--subject-to", "y*a<=5", "--report", page, "--propose", runs, "-n", 4),
    )
    figures = pd.read_csv(io.StringIO(done.out)).set_index(["figure", "of"])
    assert list(figures) == ["value", "low", "high"]
    assert figures.value["chance", "all limits"] == pytest.approx(Y.cdf(1.6), abs=0.005)
    assert figures.value["quantile_0.95", "y"] == pytest.approx(Y.ppf(0.95), abs=0.005)
    assert re.search(r"The yield is (75\.9|76\.0)", done.err) and "missed most is y<=1.6" in done.err
    assert list(pd.read_csv(runs).kind) == ["x"] * 4
    text = page.read_text(encoding="utf-8")
    assert "&lt;b&gt;z" in text and "<b>z" not in text and "data:image/png" in text
    for output in ("-o", "--report", "--propose"):
        assert "would overwrite an input" in cli("propagate", path, "--at", best, output, best).err


def test_a_study_gives_the_ranges_and_the_limits(cli, path, tmp_path):
    study = tmp_path / "study.yaml"
    study.write_text("inputs: {a: '0.01:1:log', b: '0:1', kind: x}\ntargets: [y]\nsubject_to: [y<=1.6]\n")
    assert "a=0.01:1:log" in cli("inspect", path, "--sobol", "--study", study).out
    done = cli("propagate", path, "a=normal(0.5,0.1)", "b=normal(0.5,0.05)", "--study", study)
    assert re.search(r"The yield is (75\.9|76\.0)", done.err)


@pytest.mark.parametrize("stored", ["format-1/paper", "format-1/auto", "format-2/run"])
def test_models_of_earlier_releases_propagate(stored):
    model, table = load(FIXTURES / stored), pd.read_csv((FIXTURES / stored).parent / "table.csv")
    found = model.propagate(table)
    means = model.predict(table).reshape(len(table), -1).mean(0)
    np.testing.assert_allclose([*found.mean.values()], means, atol=0.05 * max(found.std.values()))


@pytest.mark.parametrize("seed", range(3))
def test_the_indices_of_a_poor_model_rule_nothing_out(seed):
    x = pd.DataFrame(np.random.default_rng(seed).uniform(-np.pi, np.pi, (30, 3)), columns=[*"abc"])
    y = np.sin(x.a) * (1 + 0.1 * x.c**4) + 7 * np.sin(x.b) ** 2
    found = TwoLayerRegressor().fit(x, y).sobol(dict.fromkeys("abc", (-np.pi, np.pi)))
    assert (found.total_interval[1] > 0.15).all() and (np.ptp(found.total_interval, axis=0) > 0.15).all()
    assert "does not rule an input out" in found.notices[0]


def test_inputs_that_move_together_are_named_and_the_digits_are_few(cli, tmp_path):
    generator = np.random.default_rng(0)
    x = square(60).assign(twin=lambda x: x.a + 0.02 * generator.normal(size=60))
    TwoLayerRegressor().fit(x, 3 * x.a + np.sin(3 * x.b) + 0.1 * generator.normal(size=60)).save(
        tmp_path / "m"
    )
    done = cli("inspect", tmp_path / "m", "--sobol")
    assert "'a' and 'twin' move together" in done.err
    margins = [line.split()[5] for line in done.out.splitlines()[-3:]]
    assert all(len(margin.lstrip("0.")) <= 2 and float(margin) > 0.001 for margin in margins)
    assert not load(tmp_path / "m").sobol({"twin": 0.5}).notices


@pytest.mark.slow
def test_noise_that_depends_on_an_input_is_scatter_and_not_the_error_of_the_model():
    generator = np.random.default_rng(0)
    a, b = generator.uniform(-1, 1, (2, 120))
    y = a + 2 * abs(b) * generator.normal(size=120)
    found = (
        TwoLayerRegressor()
        .fit(np.column_stack([a, b]), y)
        .propagate({"x1": "normal(0,0.01)", "x2": 0.9}, "y<=2")
    )
    assert found.std_interval["y"][0] < 1.8 < found.std_interval["y"][1]
    assert found.std["y"] == pytest.approx(1.8, rel=0.3) and found.chance == pytest.approx(0.867, abs=0.08)
    assert found.importance["x1"] < 0.01 and any("is noise" in notice for notice in found.notices)


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "chance"), [(4.6288, 1e-5), (5.2053, 1e-6)])
def test_a_miss_far_in_the_tail_is_found(limit, chance):
    x = np.random.default_rng(0).uniform(-6, 6, (80, 2))
    along = x.sum(1) / 2**0.5
    model = TwoLayerRegressor().fit(x, along + 0.02 * along**2)
    found = model.propagate(dict.fromkeys(("x1", "x2"), "normal(0,1)"), f"y<={limit}")
    assert 1 - found.chance == pytest.approx(chance, rel=0.1)
    assert found.chance_interval[0] < 1 - chance < found.chance_interval[1]
