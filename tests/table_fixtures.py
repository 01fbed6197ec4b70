"""Fixtures for the tests of tables/ and data/."""

from pathlib import Path

import pytest
from omegaconf import OmegaConf

from vkoga2l.data.dataset import AS_GIVEN, TableSource, load_table
from vkoga2l.tables.reading import decoding, delimited, plain_text
from vkoga2l.tables.table import ReadOptions, read_table

DEFAULTS = OmegaConf.to_container(OmegaConf.load(Path(__file__).parents[1] / "conf/data/table.yaml"))


def cells(path, wanted=()):
    """A file's columns by name, with None for a missing number."""
    table = read_table(path, ReadOptions(), wanted)
    columns = table.take(range(len(table)))
    return {name: [value if value == value else None for value in values] for name, values in columns.items()}


@pytest.fixture(scope="session")
def save(tmp_path_factory):
    """Write text or bytes to a file, replacing the last one of that name."""
    folder = tmp_path_factory.mktemp("tables")

    def write(content, name="table.csv"):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(scope="session")
def defaults():
    return DEFAULTS


@pytest.fixture(scope="session")
def load(save):
    """Load a path, or a file's content, with the target `y` and no test rows unless told otherwise."""

    def run(table, schema=None, seed=0, rules=AS_GIVEN, **settings):
        path = table if isinstance(table, Path) else save(table)
        source = TableSource.from_mapping(
            DEFAULTS | {"path": path, "target": "y", "test_fraction": 0} | settings
        )
        return load_table(source, seed, schema, rules)

    return run


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(decoding, "BLOCK_BYTES", 256)
    monkeypatch.setattr(plain_text, "_HEAD_LINES", 10)
    monkeypatch.setattr(delimited, "_SHORT_PIECE", 3)
