import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import metrics_in, nmse, quick, wave

from vkoga2l import InputError, TwoLayerRegressor

NEW = wave(500, seed=1)[0]


def function(x):
    return np.sin(2 * x[:, 0] + x[:, 1]) + np.exp(x[:, 1] * x[:, 2])


def grid(*levels):
    return np.array(list(itertools.product(*(np.linspace(-1, 1, count) for count in levels))))


def curves(designs, times):
    return np.column_stack(
        [wave(designs, 2)[0].repeat(times, 0), np.tile(np.linspace(-1, 1, times), designs)]
    )


def is_honest(model, x, y):
    mean, std = model.predict(x, return_std=True)
    mse = np.mean((mean - y) ** 2)
    assert np.mean(np.abs(mean - y) <= 1.96 * std) >= 0.85
    # The paper's rough kernel misses a left-out row of a grid by more than a point between the rows.
    assert np.mean(std**2) < (49 if model.method == "paper" else 25) * mse
    assert 0.1 < model.new_design_nmse_ * y.var() / mse < (30 if model.method == "paper" else 10)
    return True


@pytest.mark.parametrize(
    "model", [TwoLayerRegressor(), TwoLayerRegressor(method="paper")], ids=["auto", "paper"]
)
@pytest.mark.parametrize("x", [grid(4, 4, 4), curves(14, 15)], ids=["grid", "curves"])
def test_the_error_and_the_bars_hold_between_the_runs(x, model):
    new = NEW.clip(x.min(0), x.max(0))
    assert is_honest(model.fit(x, function(x)), new, function(new))
    assert model.predict(x, return_std=True)[1].mean() < model.predict(new, return_std=True)[1].mean()


def test_bars_are_narrow_on_the_levels():
    x = grid(5, 5, 5)
    model = TwoLayerRegressor().fit(x, function(x))
    assert model.predict(x, return_std=True)[1].max() < 0.3 * model.predict(NEW, return_std=True)[1].mean()


def test_replicates_stay_and_inform_the_noise():
    x, coverages = np.tile(wave(40)[0], (3, 1)), []
    # With 40 designs, the coverage of one draw of the noise lies anywhere from 84% to 99%.
    for generator in map(np.random.default_rng, range(4)):
        model = TwoLayerRegressor().fit(x, function(x) + 0.1 * generator.normal(size=120))
        assert "40 designs, with replicates" in model.notices_[0]
        assert 0.08 < model.predict(x, return_std=True)[1].mean() < 0.2
        mean, std = model.predict(NEW, return_std=True)
        errors = mean - function(NEW) - 0.1 * generator.normal(size=500)
        assert 0.1 < model.new_design_nmse_ * function(NEW).var() / np.mean(errors**2) < 10
        coverages.append(np.mean(abs(errors) <= 1.96 * std))
    assert 0.88 <= np.mean(coverages) <= 0.99


@pytest.mark.parametrize(
    ("x", "said", "unsaid"),
    [
        (grid(2, 5, 5), ["two levels of 'x1'", "curvature", "'x2 (5)'"], "designs"),
        (curves(12, 20), ["12 designs, within which 'x3' varies"], "'x1 ("),
        (
            np.column_stack([wave(9, 2)[0].repeat(20, 0), np.tile(wave(20, 2)[0], (9, 1))]),
            ["9 designs"],
            "Only",
        ),
        (wave(60)[0], [], "e"),
    ],
)
def test_what_was_found_is_said(x, said, unsaid):
    notices = " ".join(quick(10, method="paper").fit(x, function(x)).notices_)
    assert all(words in notices for words in said) and unsaid not in notices


def test_unlike_targets_do_as_well_as_alone():
    def targets(x):
        return np.column_stack([x[:, 0] ** 2 + x[:, 1], np.sin(7 * x[:, 2]), x[:, 1]])

    x = wave(70)[0]
    y = targets(x) + np.outer(np.random.default_rng(0).normal(size=70), [0, 0, 0.3])
    together = np.mean((TwoLayerRegressor().fit(x, y).predict(NEW) - targets(NEW)) ** 2, 0)
    alone = [
        np.mean((TwoLayerRegressor().fit(x, y[:, k]).predict(NEW) - targets(NEW)[:, k]) ** 2)
        for k in range(3)
    ]
    assert (together < 1.5 * np.maximum(alone, 1e-6)).all()


@pytest.mark.parametrize("model", [TwoLayerRegressor(), quick(30)], ids=["few", "many"])
def test_a_row_that_lacks_one_target_serves_the_other(model):
    x, y = wave(150)
    both = np.column_stack([y, np.where(x[:, 0] > 0, np.nan, x[:, 1])])
    with pytest.warns(UserWarning, match="Kept"):
        predicted = model.fit(x, both).predict(NEW)
    assert np.mean((predicted[:, 0] - wave(500, seed=1)[1]) ** 2) < 1e-3 and np.isfinite(predicted).all()


def test_a_field_with_scattered_holes():
    def field(x):
        return np.sin(x[:, :1] + np.linspace(0, 3, 60)) + x[:, 1:2]

    x = wave(40)[0]
    holed = np.where(np.random.default_rng(0).random((40, 60)) < 0.05, np.nan, field(x))
    with pytest.warns(UserWarning):
        model = TwoLayerRegressor().fit(x, holed)
    assert nmse(model, NEW, field(NEW)) < 1e-3 and "Filled in" in model.notices_[-1]


def test_targets_and_inputs_that_span_decades():
    def deflection(x):
        return x[:, 0] ** 3 / x[:, 1] * (2 + np.sin(np.log(x[:, 2])))

    x, new = 10 ** (wave(60)[0] * [0.7, 1, 2]), 10 ** (NEW * [0.7, 1, 2] * 0.9)
    model = TwoLayerRegressor().fit(x, deflection(x))
    low, high = model.predict_interval(new)
    assert np.median(np.abs(model.predict(new) / deflection(new) - 1)) < 0.01 and low.min() > 0
    assert np.mean((low <= deflection(new)) & (deflection(new) <= high)) > 0.85
    assert sum("logarithm" in notice for notice in model.notices_) == 2
    assert (
        not TwoLayerRegressor(options={"transform.target": "none", "transform.inputs": "none"})
        .fit(x, deflection(x))
        .notices_
    )
    with pytest.raises(InputError, match="not always positive"):
        TwoLayerRegressor(options={"transform.target": "log"}).fit(*wave(20))


@pytest.mark.parametrize(
    ("rows", "model"), [(80, TwoLayerRegressor()), (900, quick(30)), (400, quick(60, method="paper"))]
)
def test_rows_of_little_weight_do_little_harm(rows, model):
    (x, y), truth = wave(rows), wave(500, seed=1)[1]
    spoilt = np.arange(rows) % 4 == 0
    y = y + spoilt * np.random.default_rng(0).normal(size=rows)
    weighted = nmse(model.fit(x, y, sample_weight=np.where(spoilt, 1e-6, 1)), NEW, truth)
    assert weighted < 0.2 * nmse(model.fit(x, y), NEW, truth)


def test_a_run_gives_both_errors_and_the_worst_target(cli, tmp_path):
    x = curves(15, 10)
    table = pd.DataFrame(x, columns=list("abt")).assign(run=np.arange(150) // 10, y=function(x), easy=x[:, 0])
    table.loc[::7, "easy"] = np.nan
    table.to_csv(tmp_path / "runs.csv", index=False)
    data = ["data=table", f"data.path={tmp_path}/runs.csv", "data.target=[easy,y]", "data.group=run"]
    said = cli("train", *data, f"hydra.run.dir={tmp_path}").out
    metrics = metrics_in(tmp_path)
    assert "that were run" in said and "The test rows are new designs" in said and "targets is 'y'" in said
    assert metrics["val/nmse_new/y"] > 100 * metrics["val/nmse/y"] and metrics["rows/test"] == 30
    header = cli("predict", tmp_path, tmp_path / "runs.csv", "--interval", 0.9).out.splitlines()[0]
    assert header == "easy,y,easy_low,y_low,easy_high,y_high"
    assert " t\n" in cli("inspect", tmp_path, "--target", "y").out


def test_levels_that_differ_only_by_rounding_are_no_gap():
    x = grid(3, 6) * [0.125, 1] + [1e15, 0]
    assert nmse(TwoLayerRegressor().fit(x, np.sin(x[:, 1])), x, np.sin(x[:, 1])) < 1e-3
