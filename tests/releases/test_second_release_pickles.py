"""Objects that the release with model format 2 pickled, with the answers that they gave there."""

import pickle

import numpy as np
import pytest
import torch
from helpers import FIXTURES
from lightning.pytorch import Trainer

from vkoga2l import GreedyCallback, RippaModule, TensorDataModule, load

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}


@pytest.fixture
def stored():
    """x and y are the rows of the estimator, whose x3 spans decades. u and v are for the others."""
    return pickle.loads((FIXTURES / "format-2/objects.pickle").read_bytes())


def test_an_estimator_and_a_loaded_model_predict_as_before(stored):
    for name, x in (("estimator", stored["x"]), ("loaded", stored["u"])):
        for model in (stored[name], pickle.loads(pickle.dumps(stored[name]))):
            np.testing.assert_allclose(model.predict(x, return_std=True), stored["answers"][name], rtol=1e-4)
    estimator = stored["estimator"]
    assert estimator.n_kernel_terms_ == 30 and stored["loaded"].n_kernel_terms == 40
    assert estimator.fit(stored["x"], stored["y"]).score(stored["x"], stored["y"]) > 0.9


@pytest.mark.parametrize("name", ["logged", "widths", "gradients"])
def test_a_torch_module_predicts_as_before_and_its_state_fits_a_new_one(stored, name):
    module, x = stored["modules"][name], torch.from_numpy(stored["x" if name == "logged" else "u"])
    model = {"logged": stored["estimator"], "gradients": stored["loaded"]}.get(name)
    fresh = (model or load(FIXTURES / "format-2/widths.safetensors")).to_torch()
    assert list(fresh.state_dict()) == stored["answers"]["state_dicts"][name]
    fresh.load_state_dict(module.state_dict())
    for found in (module(x), fresh(x)):
        np.testing.assert_allclose(found, stored["answers"]["modules"][name], atol=1e-6)


@pytest.mark.parametrize("name", ["optimum", "sobol", "inspection"])
def test_a_result_keeps_its_fields(stored, name):
    expected = stored["answers"][name]
    np.testing.assert_equal({field: getattr(stored[name], field) for field in expected}, expected)
    assert all(field in repr(stored[name]) for field in expected)


def test_a_fitted_rippa_module_keeps_its_a_and_trains_on(stored):
    module, greedy = stored["fitted_rippa"], GreedyCallback(stored["options"])
    np.testing.assert_allclose(module.A, stored["answers"]["A"])
    train(module, greedy, stored, epochs=0)
    np.testing.assert_allclose(greedy.model.predict(stored["u"]), stored["answers"]["trained"], atol=1e-6)
    train(module, greedy, stored)
    assert not np.allclose(module.A, stored["answers"]["A"])


def test_an_unfitted_module_and_callback_train_as_before(stored):
    module, greedy = stored["unfitted_rippa"], stored["unfitted_greedy"]
    assert isinstance(module, RippaModule)
    train(module, greedy, stored)
    np.testing.assert_allclose(module.A, stored["answers"]["A"], atol=1e-6)
    np.testing.assert_allclose(greedy.model.predict(stored["u"]), stored["answers"]["trained"], atol=1e-6)


def train(module, greedy, stored, epochs=2):
    data = TensorDataModule(stored["u"], stored["v"], stored["options"])
    Trainer(max_epochs=epochs, callbacks=[greedy], **QUIET).fit(module, data)
