"""Derivatives stay with their rows and columns."""

import numpy as np
import pandas as pd
import pytest

from vkoga2l.data.dataset import RowRules, from_arrays
from vkoga2l.errors import InputError

PATTERN = "d{target}/d{input}"
NAN = np.nan


def study():
    a, b = np.random.default_rng(0).uniform(1, 2, (2, 20))
    inputs = {"run": [f"r{n}" for n in range(20)], "wall": ["flat", "round"] * 10, "a": a, "b [m]": b}
    return pd.DataFrame(inputs | {"y": a * b, "z": a * a, "dy/da": b, "dY/db": a, "dz/da": 2 * a})


@pytest.mark.parametrize("has_test_file", [False, True])
def test_columns_follow_their_rows_through_skips_copies_and_splits(load, save, has_test_file):
    frame = study()
    frame.loc[3, "a"] = NAN
    frame = pd.concat([frame.assign(**{"dz/da": NAN}), frame])
    split = {"test_path": save(study().iloc[:, ::-1].to_csv(), "t.csv")} if has_test_file else {}
    data = load(
        frame.to_csv(index=False),
        rules=RowRules(copies="once"),
        **{"target": ["z", "y"], "gradients": PATTERN, "test_fraction": 0.3, "drop": "run"} | split,
    )
    assert data.schema.feature_names == ["wall=flat", "wall=round", "a", "b [m]"]
    assert data.gradient_names == {(1, 2): "dy/da", (1, 3): "dY/db", (0, 2): "dz/da"}
    for x, jacobian in ((data.x, data.jacobian), (data.x_test, data.jacobian_test)):
        assert len(x) > 3
        exact = [[[NAN, NAN, 2 * a, NAN], [NAN, NAN, b, a]] for a, b in x[:, 2:]]
        np.testing.assert_array_equal(jacobian, exact)


def test_derivatives_that_are_not_used_are_no_inputs(load):
    text = study().assign(**{"dy/dc": 1.0}).to_csv(index=False)
    data = load(text, gradients=PATTERN, drop=["z", "wall", "dy/da"])
    assert (data.schema.feature_names, data.gradient_names) == (["a", "b [m]"], {(0, 1): "dY/db"})


def test_one_target_needs_no_name_in_the_pattern(load):
    data = load("x,depth,y,dx\n1,2,3,4\n2,1,5,-999\n", gradients="d{input}", missing_values=[-999])
    np.testing.assert_array_equal(data.jacobian, [[[4, NAN]], [[NAN, NAN]]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gradients": "{target}_{input}"}, "matches no column"),
        ({"gradients": "dy/da"}, "a pattern of column names"),
        ({"gradients": "dy/d{input}", "target": ["y", "z"]}, "several targets"),
    ],
)
def test_bad_patterns(load, settings, message):
    with pytest.raises(InputError, match=message):
        load(study().to_csv(index=False), **settings)


def test_arrays_follow_the_columns_of_an_earlier_model():
    frame, jacobian = study(), np.arange(120.0).reshape(20, 2, 3)
    x, y = frame[["a", "run", "b [m]"]], frame[["y", "z"]]
    first = from_arrays(x, y, jacobian=jacobian)
    np.testing.assert_array_equal(first.jacobian, jacobian[:, :, [0, 2]])
    again = from_arrays(x.iloc[:, ::-1], y.iloc[:, ::-1], first.schema, jacobian=jacobian[:, ::-1, ::-1])
    np.testing.assert_array_equal(again.jacobian, first.jacobian)
    assert from_arrays(x, y["y"], jacobian=jacobian[:, 0]).jacobian.shape == (20, 1, 2)
    assert from_arrays(x, y, jacobian=jacobian * NAN).jacobian is None
    with pytest.raises(InputError, match=r"\(20, 2, 3\), not \(20, 3\)"):
        from_arrays(x, y, jacobian=jacobian[:, 0])


def test_dy_in_an_archive(load, tmp_path):
    x, path = np.arange(12.0).reshape(4, 3), tmp_path / "runs.npz"
    jacobian = np.arange(24.0).reshape(4, 2, 3)
    np.savez(path, X=x, Y=x[:, :2] ** 2, dY=jacobian)
    np.testing.assert_array_equal(load(path, target="y2", inputs=[3, 1]).jacobian, jacobian[:, 1:, [2, 0]])
    for extra in (np.ones(4), np.array([{}], dtype=object)):
        np.savez(path, X=x, Y=x[:, 0], dY=extra)
        assert load(path).jacobian is None
    np.savez(path, X=x, Y=x[:, 0], dY=jacobian)
    with pytest.raises(InputError, match="must have the shape"):
        load(path)
    assert load(path, gradients=False).jacobian is None
