"""Curves that stop at a cut-off, so that each has its own length."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from exported import c_limits, onnx_outputs

import vkoga2l
from vkoga2l import TwoLayerRegressor
from vkoga2l.commands.main import main
from vkoga2l.data.schema import Schema
from vkoga2l.data.structure import find_structure
from vkoga2l.fitting.preparation.curve_ends import fit_curve_ends
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.settings.loading import settings_for_arrays


def end(designs):
    return 1 + designs[:, 0] + 0.3 * designs[:, 1] ** 2


def curves(ends_of, count=14, step=0.15):
    designs = np.random.default_rng(0).random((count, 2))
    pairs = zip(designs, ends_of(designs), strict=True)
    return np.array([[*design, t] for design, last in pairs for t in np.arange(0, last, step)])


def ends_in(x):
    structure = find_structure(x, Schema.numeric(3, 1), None)
    scaling = Scaling.fit(torch.from_numpy(x), "standard")
    return fit_curve_ends(x, structure, scaling, settings_for_arrays("auto", {})[0])


@pytest.fixture(scope="module")
def model():
    a, b, t = curves(end).T
    return TwoLayerRegressor().fit({"a": a, "b": b, "t": t}, t - a + 0.1 * b)


@pytest.mark.parametrize("side", [1, -1])
def test_the_bars_of_the_end_hold_the_true_one(side):
    (found,) = ends_in(curves(end, 30, 0.05) * [1, 1, side])
    designs = np.random.default_rng(1).random((300, 2))
    at_end, before, behind = (
        found.margin(torch.from_numpy(np.column_stack([designs, side * (end(designs) + offset)])))
        for offset in (0, -0.15, 0.15)
    )
    assert (found.along, found.side) == (2, side) and (at_end.abs() < 1.96).double().mean() > 0.9
    assert before.median() > 2 and behind.median() < -2


def test_equal_or_arbitrary_ends_get_no_model():
    assert not ends_in(curves(lambda designs: np.full(len(designs), 2.0)))
    assert not ends_in(curves(lambda _: np.random.default_rng(5).uniform(1, 3, 30), 30))


def test_a_row_beyond_its_curve_is_outside_the_range(model, tmp_path, capsys):
    rows = {"a": [0.2, 0.2, 0.8], "b": [0.5, 0.5, 0.5], "t": [1.1, 1.7, 1.7]}
    model.save(tmp_path / "model")
    for one in (model, vkoga2l.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert one.outside_range(rows).tolist() == [False, True, False]
    with pytest.warns(UserWarning, match="1 row beyond the predicted end of the curve"):
        model.predict(rows)
    with warnings.catch_warnings(action="error"):
        model.predict(dict(zip("abt", curves(end).T, strict=True)))
    (tmp_path / "rows.csv").write_text("a,b,t\n0.2,0.5,1.7\n0.8,0.5,1.7\n")
    main(["predict", str(tmp_path / "model"), str(tmp_path / "rows.csv")])
    assert "1 of 2 rows outside the training range" in capsys.readouterr().err


def test_an_optimum_stays_on_its_curve_or_says_that_it_cannot(model):
    best = model.optimize(maximize="y", bounds={"a": (0.2, 0.4), "b": (0.4, 0.6)}).inputs
    assert abs(best["t"] - end(np.array([[best["a"], best["b"]]]))[0]) < 0.15
    forced = model.optimize(maximize="y", bounds={"a": (0.2, 0.3), "b": (0.4, 0.6), "t": (1.8, 1.9)})
    assert forced.far and "outside the training range of 't'" in " ".join(forced.notices)


def test_the_exports_know_where_a_curve_ends(model, tmp_path):
    x = np.array([[0.2, 0.5, 1.1], [0.2, 0.5, 1.7], [0.8, 0.5, 1.7]])
    for outside in (c_limits(model, tmp_path, x)[0], onnx_outputs(model, tmp_path, x=x)["outside"]):
        assert outside.tolist() == [False, True, False]
