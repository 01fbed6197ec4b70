"""A model in other hands: its Hessian, the limits of its exports, its FMU and its display in a notebook."""

import zipfile
from dataclasses import replace

import fmpy
import numpy as np
import pandas as pd
import pytest
import torch
from deep_model import deep_model, units_model
from exported import c_limits, onnx_outputs
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu
from helpers import KERNELS, quick, uniform, wave
from rough_model import rough_model
from smooth_model import every_kind_of_part, findings_of

from vkoga2l import Study, TwoLayerRegressor
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.surrogate import Surrogate

pytestmark = pytest.mark.filterwarnings("ignore:.*(training range|beyond|Took)")
MODELS = {
    "smooth": lambda: findings_of(every_kind_of_part()).model,
    "rough": rough_model,
    "deep": deep_model,
    "units": units_model,
}
POINTS = 2 * uniform(12, 3, seed=31).numpy()
NAMES = ["t <&>", "flap", "chord"]


def differences(model, x, step=1e-5):
    """The Hessian, by central differences of the Jacobian."""
    steps = step * np.eye(x.shape[1])
    return np.stack([model.jacobian(x + one) - model.jacobian(x - one) for one in steps], -1) / (2 * step)


@pytest.mark.filterwarnings("ignore:.*no second derivative")
@pytest.mark.parametrize("name", MODELS)
def test_the_hessian_of_every_kind_of_part_equals_differences(name):
    model = Surrogate(MODELS[name]())
    expected = differences(model, POINTS, 1e-6)
    np.testing.assert_allclose(model.hessian(POINTS), expected, rtol=1e-4, atol=1e-5)
    assert abs(expected).max() > 0.1


@pytest.mark.parametrize("kernel", [kernel for kernel in KERNELS if not kernel.has_cusp], ids=str)
def test_a_kernel_has_its_curvature_at_its_center(kernel):
    def second_derivative(at):
        point = torch.tensor(at, dtype=torch.float64)
        return float(torch.autograd.functional.hessian(lambda t: kernel.twice_differentiable(t * t), point))

    step = torch.tensor(1e-5, dtype=torch.float64)
    assert second_derivative(0) == pytest.approx(2 * float(kernel(step**2) - 1) / 1e-10, rel=1e-3)
    assert second_derivative(0) == pytest.approx(second_derivative(1e-5), rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"kernel": "matern", "kernel.nu": 2.5}, {"kernel": "wendland"}])
def test_the_hessian_is_right_at_a_training_row(options):
    x = np.random.default_rng(0).random((60, 2))
    model = TwoLayerRegressor(options=options).fit(
        x, (x**2).sum(1) + np.sin(6 * x[:, 0]) + abs(x[:, 1] - 0.9)
    )
    module = model.to_torch()
    by_autograd = torch.autograd.functional.hessian(lambda row: module(row)[0], torch.tensor(x[5]))
    np.testing.assert_allclose(model.hessian(x[5:6])[0, 0], by_autograd, atol=1e-4)
    np.testing.assert_allclose(model.hessian(x[:20]), differences(model, x[:20]), atol=0.1, rtol=0.01)


def test_a_cusp_gets_a_warning_and_a_finite_hessian():
    x, y = wave(60)
    model = quick(20, {"kernel": "matern", "kernel.nu": 0.5}, method="paper").fit(x, y)
    with pytest.warns(UserWarning, match="no second derivative at its centers"):
        assert np.isfinite(model.hessian(x)).all()


@pytest.fixture(scope="module")
def airfoil():
    """Thin airfoils fail. Its rows to ask about lie inside the ranges, and outside."""
    generator = np.random.default_rng(0)

    def designs(count, low):
        columns = generator.uniform(low, 1, count), generator.choice(["up", "down"], count)
        return pd.DataFrame(dict(zip(NAMES, (*columns, generator.uniform(1, 2, count)), strict=True)))

    x = designs(70, 0.1)
    drag = (x[NAMES[0]] ** 2 * x.chord + (x.flap == "down")).where(x[NAMES[0]] > 0.3)
    model, new = TwoLayerRegressor().fit(x, drag.rename("drag")), designs(40, -0.2)
    numbered = new.assign(flap=model.encode(new)[:, 1:3].argmax(1)).to_numpy(float)
    x = x[drag.notna()]
    is_outside = ((new[NAMES[::2]] < x[NAMES[::2]].min()) | (new[NAMES[::2]] > x[NAMES[::2]].max())).any(
        axis=1
    )
    assert 3 < is_outside.sum() < 30 and np.ptp(model.success_chance(new)) > 0.9
    return model, new, numbered, is_outside.to_numpy()


def test_a_category_has_no_second_derivative_and_a_bad_row_gives_nan(airfoil):
    model, new, *_ = airfoil
    with pytest.warns(UserWarning):
        found = model.hessian(pd.DataFrame([[0.6, "up", 1.5], [np.nan, "up", 1.5]], columns=new.columns))
    np.testing.assert_allclose(found[0, 0], [[3, 0, 1.2], [0, 0, 0], [1.2, 0, 0]], atol=0.05)
    assert np.isnan(found[1]).all()


def test_c_and_onnx_know_the_range_and_where_runs_fail(airfoil, tmp_path):
    model, new, numbered, is_outside = airfoil
    found = onnx_outputs(model, tmp_path, x=new[NAMES[::2]].to_numpy(), text=new[["flap"]].to_numpy(object))
    for outside, success in (c_limits(model, tmp_path, numbered), (found["outside"], found["success"])):
        np.testing.assert_array_equal(outside, is_outside)
        np.testing.assert_allclose(success, model.success_chance(new), atol=1e-7)
    np.testing.assert_allclose(found["jacobian"], model.jacobian(new)[:, :, ::2], atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_the_onnx_jacobian_of_every_kind_of_part(name, tmp_path):
    model = Surrogate(MODELS[name]())
    found = onnx_outputs(model, tmp_path, x=POINTS)
    np.testing.assert_allclose(found["jacobian"], model.jacobian(POINTS), rtol=1e-6, atol=1e-8)
    assert (found["success"] == 1).all()


@pytest.mark.parametrize("name", ["model.c", "model.onnx", "model.fmu", "torch"])
def test_an_unknown_kernel_family_is_refused(name, tmp_path):
    saved, kernel = deep_model(), Kernel("wendland", 1)
    object.__setattr__(kernel, "family", "wave")
    submodel = saved.predictor.submodels[1]
    submodel = replace(submodel, parts=(replace(submodel.parts[0], kernel=kernel),))
    model = Surrogate(replace(saved, predictor=replace(saved.predictor, submodels=(submodel,))))
    with pytest.raises(NotImplementedError, match="no code for wave"):
        if name == "torch":
            model.to_torch()(torch.from_numpy(POINTS))
        else:
            model.export(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def fmu(airfoil, tmp_path_factory):
    path = tmp_path_factory.mktemp("fmu") / "2 airfoils.fmu"
    airfoil[0].export(path)
    return str(path)


def test_the_fmu_is_valid_and_names_its_variables_with_their_ranges(fmu, airfoil):
    assert validate_fmu(fmu) == []
    variables = fmpy.read_model_description(fmu).modelVariables
    assert [one.name for one in variables] == [*NAMES, "drag", "success_chance", "outside_range"]
    assert 1 < float(variables[2].min) < 1.1 and 1.9 < float(variables[2].max) < 2
    assert any(name.startswith("sources/") for name in zipfile.ZipFile(fmu).namelist())


@pytest.mark.parametrize("kind", ["CoSimulation", "ModelExchange"])
def test_the_fmu_follows_an_input_in_time(fmu, airfoil, kind):
    ramp = np.array([(0, 0.0), (1, 0.9)], dtype=[("time", float), (NAMES[0], float)])
    found = fmpy.simulate_fmu(
        fmu,
        fmi_type=kind,
        stop_time=1,
        output_interval=0.1,
        input=ramp,
        start_values={"chord": 1.5},
        output=[NAMES[0], "drag", "outside_range"],
    )
    level = airfoil[0]._fitted().schema.inputs[1].levels[0]
    rows = pd.DataFrame({NAMES[0]: found[NAMES[0]], "flap": level, "chord": 1.5})
    np.testing.assert_allclose(found["drag"], airfoil[0].predict(rows), atol=1e-7)
    assert found["outside_range"][0] and not found["outside_range"][-1]


def test_the_fmu_has_directional_derivatives(fmu, airfoil, tmp_path):
    (model, new, numbered, is_outside), description = airfoil, fmpy.read_model_description(fmu)
    unit = FMU2Slave(
        guid=description.guid,
        unzipDirectory=fmpy.extract(fmu, tmp_path),
        modelIdentifier=description.coSimulation.modelIdentifier,
    )
    unit.instantiate()
    expected = zip(model.predict(new), model.success_chance(new), model.jacobian(new)[:, 0], strict=True)
    for row, outside, (drag, chance, slopes) in zip(numbered, is_outside, expected, strict=True):
        unit.setReal([0, 2], row[::2])
        unit.setInteger([1], [int(row[1]) + 1])
        assert unit.getReal([3, 4]) == pytest.approx([drag, chance], abs=1e-7)
        assert bool(unit.getBoolean([5])[0]) == outside
        assert unit.getDirectionalDerivative([3], [0, 2], [2, -1]) == pytest.approx([slopes @ [2, 0, -1]])
    unit.freeInstance()


def test_without_a_compiler_the_fmu_holds_its_source_and_says_so(airfoil, cli, tmp_path, monkeypatch):
    airfoil[0].save(tmp_path / "model.safetensors")
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    result = cli("export", tmp_path / "model.safetensors", "-o", tmp_path / "wing.fmu")
    assert result.code == 0 and "warning: The FMU holds only its source" in result.err
    assert zipfile.ZipFile(tmp_path / "wing.fmu").namelist() == ["modelDescription.xml", "sources/wing.c"]


def test_a_notebook_shows_models_and_results_with_names_as_text(airfoil):
    model, name = airfoil[0], NAMES[0]
    measured = {"flap": ["up"] * 3, "chord": [1.2, 1.5, 1.8], "drag": [0.3, 0.375, 0.45]}
    shown = [
        model._repr_html_(),
        model._repr_mimebundle_()["text/html"],
        Surrogate(model._fitted())._repr_html_(),
        model.propagate({name: "normal(0.6, 0.02)", "chord": 1.5, "flap": "up"}, "drag<=0.54")._repr_html_(),
        model.calibrate(measured, noise=0.01)._repr_html_(),
        Study({name: (0, 1)}, "drag", minimize="drag")._repr_html_(),
    ]
    assert all("t &lt;&amp;&gt;" in page and name not in page for page in shown)
    assert "The design is on or beyond a limit, so it must move" in shown[3] and "<td" in shown[4]
    assert "TwoLayerRegressor" in TwoLayerRegressor()._repr_html_()
