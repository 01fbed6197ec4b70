"""The keys of a table on their way from the command line to a stored configuration."""

from pathlib import Path

import pytest
import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser

from vkoga2l.commands.jobs import new_job, stored_job
from vkoga2l.commands.overrides import quoted
from vkoga2l.errors import InputError

RELEASED = Path(__file__).parents[1] / "fixtures/format-1/auto"


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("data.gradients=d{target}/d{input}", "d{target}/d{input}"),
        ("data.gradients=false", False),
        ("data.path=my runs/[ab]*.csv", "my runs/[ab]*.csv"),
        ("data.path=[a b.csv,c/*.dat]", ["a b.csv", "c/*.dat"]),
        ("data.group=[run number]", ["run number"]),
        ("data.group=[[run number]]", ["[run number]"]),
        ("data.drop=[[run number],[step],'a]b']", ["[run number]", "[step]", "a]b"]),
        ("data.target=[1] Drag [N]", "[1] Drag [N]"),
    ],
)
def test_patterns_and_lists_pass_hydra(argument, value):
    assert OverridesParser.create().parse_overrides([quoted(argument, sweeping=False)])[0].value() == value


def test_stored_paths_are_absolute_and_earlier_runs_stay_without_gradients(tmp_path):
    earlier = stored_job(RELEASED, {})
    assert (earlier.source.gradients, earlier.base_model) == (False, None)
    data = earlier.config["data"] | {"path": ["a.csv", "b/*.csv"], "join": "c.csv"}
    config = earlier.config | {"data": data, "base_model": "coarse"}
    stored = yaml.safe_load(yaml.safe_dump(new_job(config, tmp_path, tmp_path).config))
    paths = [*stored["data"]["path"], stored["data"]["join"], stored["base_model"]]
    assert paths == [str(tmp_path / name) for name in ("a.csv", "b/*.csv", "c.csv", "coarse")]
    with pytest.raises(InputError, match="init_from and base_model"):
        new_job(config | {"init_from": "other"}, tmp_path, tmp_path)
