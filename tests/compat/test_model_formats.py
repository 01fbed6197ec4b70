import json

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FIXTURES
from safetensors import safe_open
from safetensors.torch import load_file

from vkoga2l import load

TABLE = pd.read_csv(FIXTURES / "format-1/table.csv")


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_format_1_opens_whole(method, tmp_path):
    folder = FIXTURES / "format-1" / method
    model, expected = load(folder), pd.read_csv(folder / "predictions.csv")
    found = np.column_stack([*model.predict(TABLE, return_std=True), model.power_function(TABLE)])
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    model.save(tmp_path / "again.safetensors")
    again = load(tmp_path / "again.safetensors")
    np.testing.assert_array_equal(
        again.predict(TABLE, return_std=True), model.predict(TABLE, return_std=True)
    )
    kept = load_file(tmp_path / "again.safetensors").values()
    for name, tensor in load_file(folder / "model.safetensors").items():
        assert any(torch.equal(tensor.flatten(), new.flatten().to(tensor.dtype)) for new in kept), name


@pytest.mark.parametrize("name", ["gradients", "on-base", "widths"])
def test_format_2_opens_whole_and_keeps_its_tensors_in_the_present_format(name, tmp_path):
    old, new = FIXTURES / f"format-2/{name}.safetensors", tmp_path / "model.safetensors"
    x, expected = np.split(np.loadtxt(old.with_suffix(".csv"), delimiter=","), [3], 1)
    load(old).save(new)
    for path in (old, new):
        np.testing.assert_allclose(
            np.column_stack(load(path).predict(x, return_std=True)), expected, rtol=1e-3
        )
    torch.testing.assert_close(load_file(new), load_file(old), rtol=0, atol=0)
    with safe_open(new, "pt") as file:
        description, names = json.loads(file.metadata()["vkoga2l"]), file.keys()
    assert description["format_version"] == 4
    for index, part in enumerate(description["branches"][0]["parts"]):
        assert part["kind"] == ("trend" if f"branch0.part{index}.slopes" in names else "kernel")
