"""Advice works as it is printed."""

import re
import shlex

import numpy as np
import polars as pl
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from vkoga2l.commands.overrides import quoted
from vkoga2l.wording import override

NAMES = [
    *[
        "a",
        "[run number]",
        "Drag [N]",
        "a,b",
        "it's",
        'a "b", c\'s',
        "null",
        "True",
        "inf",
        "1",
        "1e3",
        "???",
    ],
    *["${x}", r"\${x}", "a\\", r"a\"b", "$HOME `b` !c *", "a=b:c", "{a}", "range(3)", "Größe", "-m", "# a"],
]


def received(argument):
    (parsed,) = OverridesParser.create().parse_overrides([argument])
    return OmegaConf.to_container(OmegaConf.create({"value": parsed.value()}), resolve=True)["value"]


@pytest.mark.parametrize("name", NAMES)
def test_an_override_passes_through_the_shell_and_hydra(name):
    for value in (name, [name, -1e30, name]):
        (argument,) = shlex.split(override("data.drop", value))
        assert received(argument) == value


@pytest.mark.parametrize("name", NAMES)
def test_the_advice_to_drop_a_column_drops_it(load, name):
    a, b, c = np.random.default_rng(0).random((3, 60))
    text = pl.DataFrame({"b": b, name: np.arange(60), "2": a, "y": c}).write_csv()
    (warning,) = load(text, drop="b", header=1).warnings
    (argument,) = shlex.split(re.search("set (.*) or list", warning)[1])
    for sweeping in (False, True):
        assert load(text, drop=received(quoted(argument, sweeping)), header=1).schema.feature_names == ["2"]


@pytest.mark.parametrize("name", ["[run number]", "(ID)", "<Specimen #>"])
def test_a_run_number_in_brackets_is_recognized_and_can_be_the_group(load, name):
    run, step = np.indices((6, 5)).reshape(2, -1)
    text = pl.DataFrame({name: run, "step": step, "y": np.sin(run) + step}).write_csv()
    (argument,) = shlex.split(re.search("set (.*) so that", load(text).notices[-1])[1])
    assert load(text, group=received(quoted(argument, False))).groups.tolist() == run.tolist()
    if name.startswith("["):
        assert load(text, group=received(quoted(f"data.group={name}", False))).groups.tolist() == run.tolist()
