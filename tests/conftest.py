import os

# The tests are small and run side by side, so more threads would only compete.
os.environ["OMP_NUM_THREADS"] = "1"
# Dozens of them start the program, which would compile it anew each time.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import quick

from vkoga2l.commands.main import main

pytest_plugins = ["table_fixtures"]


def pytest_make_parametrize_id(val, argname):
    # Packed bytes hold the time, and parallel workers must agree on the names of the tests.
    return argname if isinstance(val, bytes) else None


@pytest.fixture
def cli(capsys):
    """Run a vkoga2l command in this process."""

    def call(*arguments):
        capsys.readouterr()
        try:
            main([str(argument) for argument in arguments])
            code = 0
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return call


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture(scope="session")
def wing():
    """Numbers in very different units, one heavy-tailed, a category and two targets."""
    generator = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "speed": generator.uniform(100, 300, 600),
            "flap": generator.choice(["up", "half", "down"], 600),
            "roughness": generator.lognormal(-9, 1.2, 600),
            "angle": generator.uniform(-0.1, 0.3, 600),
        }
    )
    flap = table.flap.map({"up": 0, "half": 0.3, "down": 0.7})
    table["lift"] = table.speed**2 * (5 * table.angle + flap)
    table["drag"] = 1e-3 * (20 + np.log(table.roughness) + 50 * table.angle**2 + 3 * flap)
    return table


@pytest.fixture(scope="session", params=["auto", "paper"])
def wing_model(request, wing):
    return quick(60, method=request.param).fit(wing.iloc[:500, :4], wing.iloc[:500, 4:])
