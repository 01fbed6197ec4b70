"""Ask and tell."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from vkoga2l import InputError, Study

SQUARE = {"a": (0, 1), "b": (0, 1)}


def crashing(rows):
    a, b = rows["a"], rows["b"]
    return rows | {"loss": np.where(a + b > 1.2, np.nan, (a - 0.8) ** 2 + (b - 0.75) ** 2)}


@pytest.mark.slow
def test_it_works_along_the_edge_of_the_failures():
    study = Study(SQUARE, "loss", minimize="loss", first_runs=15)
    for count in (15, 4, 4, 4, 4):
        study.tell(crashing(study.ask(count)))
    assert study.best["loss"] < 0.35**2 / 2 + 0.008
    assert np.isnan(study.runs["loss"][15:]).mean() <= 0.5
    assert study.model.success_chance([[0.3, 0.3], [0.9, 0.9]]).round().tolist() == [1, 0]


def test_asked_rows_count_as_running_and_not_as_failed():
    study = Study(SQUARE, ["loss"], minimize="loss")
    first = study.ask(8)
    study.tell(pd.DataFrame(first).round(5).assign(loss=(first["a"] - 0.3) ** 2 + first["b"], note="x")[:6])
    asked = pd.concat(map(pd.DataFrame, (first, study.ask(2), study.ask(2))))
    assert not asked.duplicated().any() and len(study.running["a"]) == 6
    assert (study.model.success_chance(asked) == 1).all()


def test_the_first_design_is_one_hypercube_however_it_is_asked_for():
    study = Study({"load": "1e3:1e6:log", "metal": ["steel", "alu"]}, "y", first_runs=6)
    rows = pd.concat(pd.DataFrame(study.ask(count)) for count in (1, 2, 3))
    assert sorted((2 * np.log10(rows.load / 1e3)).astype(int)) == [0, 1, 2, 3, 4, 5]
    assert sorted(rows.metal) == ["alu"] * 3 + ["steel"] * 3


def test_best_keeps_the_limits_and_a_front_is_a_list():
    table = {
        "a": [0.1, 0.2, 0.3, 0.4, 0.5],
        "b": [0.5] * 5,
        "f": [1, 2, 3, 4, np.nan],
        "g": [9, 5, 6, 1, np.nan],
    }
    one, front = Study(SQUARE, ["f", "g"], "f/a^2", subject_to="g>=2"), Study(SQUARE, ["f", "g"], ["f", "g"])
    assert one.best is None and front.best == []
    one.tell(table), front.tell(table)
    assert one.best == {"a": 0.3, "b": 0.5, "f": 3, "g": 6}
    assert [run["a"] for run in front.best] == [0.1, 0.2, 0.4]


def test_every_pick_keeps_the_limits_on_the_inputs():
    study = Study(dict.fromkeys("abc", (0, 1)), "y", maximize="y", subject_to=["a+b+c==1", "a<=2*b"])
    for count in (8, 2):
        rows = study.ask(count)
        np.testing.assert_allclose(sum(rows.values()), 1, atol=1e-12)
        assert (rows["a"] <= 2 * rows["b"] + 1e-12).all()
        study.tell(rows | {"y": rows["a"] + rows["c"] / 4})
    assert study.best["y"] == pytest.approx(2 / 3, abs=1e-3)


def test_it_fills_space_while_nothing_succeeds_and_ends_with_the_designs():
    study = Study({"n": range(1, 9)}, "y", minimize="y")
    study.tell(study.ask(7) | {"y": np.full(7, np.nan)})
    assert len(study.ask(5)["n"]) == 1 and len(study.ask(5)["n"]) == 0
    with pytest.raises(InputError, match="at least 2 results"):
        _ = study.model


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"a": [0.1], "y": [1.0]}, "no column 'b'"),
        ({"a": [0.1, np.nan], "b": [0, 0], "y": [1, 2]}, "missing value in 'a'"),
    ],
)
def test_a_bad_table_is_refused_whole(table, message):
    study = Study(SQUARE, "y")
    with pytest.raises(InputError, match=message):
        study.tell(table)
    assert len(study.runs["y"]) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({}, "y"), "a range for each name"),
        (({"a": (2, 1)}, "y"), "lower end first"),
        (({"a": (0, 1)}, "a"), "a different name"),
        ((SQUARE, "y", "z"), "no target or input of that name"),
        ((SQUARE, "y", None, None, "a+b>=3"), "found no inputs"),
    ],
)
def test_a_bad_problem_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Study(*arguments)


def wavy_study(**more):
    study = Study(SQUARE, "y", minimize="y", **more)
    rows = study.ask(10)
    study.tell(rows | {"y": np.sin(5 * rows["a"]) + np.cos(7 * rows["b"]) * rows["a"]})
    return study


def test_single_asks_keep_as_far_apart_as_a_batch():
    study = wavy_study()
    asked = pd.concat(pd.DataFrame(study.ask(1)) for _ in range(6))
    assert pdist(asked, "chebyshev").min() > 0.01


def test_an_input_can_be_fixed_for_one_ask():
    study, weather = Study({"x": (0, 1), "w": (0, 1)}, "y", minimize="y"), np.random.default_rng(0)
    for humidity in weather.uniform(size=13):
        rows = study.ask(1, fixed={"w": humidity})
        assert rows["w"] == [humidity]
        study.tell(rows | {"y": (rows["x"] - rows["w"]) ** 2 + 3 * rows["w"]})
    assert np.median(abs(study.runs["x"] - study.runs["w"])[-4:]) < 0.03 and not len(study.running["x"])
    for fixed, message in (({"v": 1}, "no input 'v'"), ({"w": (0, 1)}, "one value"), ([1], "a dict")):
        with pytest.raises(InputError, match=message):
            study.ask(fixed=fixed)


def test_a_withdrawn_row_is_no_longer_running_and_a_reserved_one_is():
    study = Study(SQUARE, "y")
    rows = pd.DataFrame(study.ask(3))
    study.withdraw(rows[1:2])
    assert pd.DataFrame(study.running).equals(rows.iloc[[0, 2]].reset_index(drop=True))
    with pytest.raises(InputError, match="cannot withdraw 1 row"):
        study.withdraw(rows)
    assert study.ask(1)["a"] == [rows.a[1]]
    other = Study(SQUARE, "y")
    other.reserve(rows)
    assert other.ask(1) == study.ask(1)


def test_runs_outside_the_ranges_inform_the_model_but_are_not_the_value_to_beat():
    study = Study({"a": (0, 5), "b": (0, 10)}, "y", minimize="y")
    a, b = np.random.default_rng(0).uniform(0, 10, (2, 20))
    y = (a - 8) ** 2 + (b - 3) ** 2
    with pytest.warns(UserWarning, match=f"{(a > 5).sum()} runs outside the ranges"):
        study.tell({"a": a, "b": b, "y": y})
    assert study.best["y"] == y[a <= 5].min()
    np.testing.assert_allclose(np.hstack([*study.ask(1).values()]), [5, 3], atol=0.05)


def test_a_row_with_a_category_that_is_not_listed_does_not_spoil_its_table():
    study = Study({"k": ["NA", "foil"], "x": (0, 1)}, "y", minimize="y")
    with pytest.warns(UserWarning, match="Left out 1 row"):
        study.tell({"k": ["NA", "tape", "Foil"], "x": [0.1, 0.2, 0.3], "y": [1, 0, 2]})
    assert study.runs["k"].tolist() == ["NA", "foil"]
    with pytest.raises(InputError, match="unseen category"):
        study.tell({"k": "tape", "x": 0.2, "y": 0})


def test_a_long_range_and_many_inputs_cost_nothing_until_they_are_asked_for(monkeypatch):
    assert Study({"a": range(10**8)}, "y").ask(2)["a"].dtype == np.int64
    monkeypatch.setattr("vkoga2l.study.study.space_filling", None)
    study = Study({f"x{number}": (0, 1) for number in range(499)}, "y")
    assert len(study.runs) == 500
