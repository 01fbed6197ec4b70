import numpy as np
import pytest
from helpers import FIXTURES

from vkoga2l import load


@pytest.mark.parametrize("name", ["gradients", "on-base", "widths"])
def test_format_2_opens_whole(name):
    model = load(FIXTURES / f"format-2/{name}.safetensors")
    x, expected = np.split(np.loadtxt(FIXTURES / f"format-2/{name}.csv", delimiter=","), [3], 1)
    np.testing.assert_allclose(np.column_stack(model.predict(x, return_std=True)), expected, rtol=1e-3)
