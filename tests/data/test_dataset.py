"""Choosing columns, splitting rows, and what is fitted on which of them."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

from vkoga2l.data.dataset import TableSource, from_arrays, load_table, split_rows
from vkoga2l.data.schema import Column, Schema
from vkoga2l.errors import InputError

RUNS = "run,Mach,wall,blades,Drag [N],y\nr1,0.1,flat,2,5,1\nr2,0.2,round,3,6,2\nr3,0.3,flat,2,7,3\n"
GAPS = "a,wall,y\n1,flat,1\n,flat,2\n3,,3\n8,round,4\n100,odd,\n"


@pytest.mark.parametrize(
    ("settings", "features", "targets"),
    [
        ({}, ["Mach", "wall=flat", "wall=round", "blades", "Drag [N]"], ("y",)),
        ({"target": [" drag [n]", 6], "drop": "WALL"}, ["Mach", "blades"], ("Drag [N]", "y")),
        ({"inputs": ["blades", "2"], "categorical": "blades"}, ["blades=2", "blades=3", "Mach"], ("y",)),
        ({"inputs": "run", "categorical": "run"}, ["run=r1", "run=r2", "run=r3"], ("y",)),
    ],
)
def test_choosing_columns(load, settings, features, targets):
    schema = load(RUNS, **settings).schema
    assert (schema.feature_names, schema.targets) == (features, targets)


def test_names_that_hydra_turns_into_values(load):
    schema = load("0.5,true,1,name\n1.5,2,3,p\n2.5,3,4,p\n", header=1, target=1, inputs=[0.5, True]).schema
    assert (schema.feature_names, schema.targets) == (["0.5", "true"], ("1",))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"path": None}, "set data.path"),
        ({"target": None}, "set data.target.*'run', 'Mach'"),
        ({"target": "Drag"}, r"no column 'Drag'; the nearest names are 'Drag \[N\]'"),
        ({"target": 0}, "numbered from 1"),
        ({"target": "wall"}, "a target must hold numbers"),
        ({"target": {"a": 1}}, "data.target must be"),
        ({"inputs": "y"}, "both data.target and data.inputs"),
        ({"inputs": "run"}, "no column to use as an input.*identifiers"),
        ({"test_fraction": 1}, "data.test_fraction must be"),
        ({"max_train_rows": 1}, "data.max_train_rows must be"),
        ({"missing": "drop"}, "skip, impute, refuse"),
        ({"decimal": "dot"}, "point, comma"),
        ({"encoding": "zlib"}, "data.encoding"),
        ({"header": -1}, "data.header"),
        ({"header": 99}, "data.header"),
        ({"colour": 1}, "data.colour is not a setting"),
    ],
)
def test_bad_settings(load, settings, message):
    with pytest.raises(InputError, match=message):
        load(RUNS, **settings)


def test_the_manual_lists_every_key(defaults):
    manual = (Path(__file__).parents[2] / "docs/reference/tables.md").read_text(encoding="utf-8")
    assert [key for key in defaults if f"`data.{key}`" not in manual] == []
    assert TableSource.from_mapping(defaults | {"path": "runs.csv"}).test_fraction == 0.2


def test_the_three_rules_for_missing_values(load):
    skipped = load(GAPS)
    assert skipped.x.tolist() == [[1, 1, 0], [8, 0, 1]]
    assert "Skipped 3 of 5" in skipped.notices[-1]
    imputed = load(GAPS, missing="impute")
    assert [column.fill for column in imputed.schema.inputs] == [3, "flat"]
    assert imputed.x.tolist() == [[1, 1, 0], [3, 1, 0], [3, 1, 0], [8, 0, 1]]
    with pytest.raises(InputError, match="row 3: a missing value in 'a'"):
        load(GAPS, missing="refuse")
    with pytest.raises(InputError, match="gives 1 sample after skipping 1 with a missing value in 'a'"):
        load("a,y\n1,1\n?,2\n")


@pytest.mark.parametrize(
    ("n", "fraction", "tested"),
    [(100, 0.2, 20), (100, 0, 0), (2, 0.5, 0), (3, 0.01, 1), (5, 0.99, 3), (0, 0.2, 0)],
)
def test_split_sizes(n, fraction, tested):
    train, test = split_rows(n, fraction, seed=0)
    assert len(test) == tested
    assert sorted([*train, *test]) == list(range(n))


def test_the_split_follows_the_seed():
    first, again, other = (split_rows(100, 0.2, seed)[1].tolist() for seed in (0, 0, 1))
    assert first == again != other


def test_test_rows_do_not_steer_the_fit(load):
    test = set(split_rows(20, 0.5, seed=0)[1])
    fits = []
    for odd in ("1,flat", "1e9,new{}"):
        rows = [f"{odd.format(row) if row in test else f'{row},flat'},{row}\n" for row in range(20)]
        fits.append(load("a,wall,y\n" + "".join(rows), test_fraction=0.5, missing="impute"))
    assert fits[0].schema == fits[1].schema
    assert fits[0].x.tolist() == fits[1].x.tolist()


def test_a_separate_test_file(load, save):
    other = save("Y;WALL;extra;A\n5;Round;?;1,5\n6;new;?;2\n", "test.csv")
    data = load(GAPS, test_path=other, test_fraction=0.5)
    assert (len(data.x), data.x_test.tolist(), data.y_test.tolist()) == (2, [[1.5, 0, 1]], [[5]])
    assert "1 with an unseen category in 'wall'" in data.notices[-1]


def test_limiting_the_training_rows_keeps_the_test(load):
    text = "a,y\n" + "".join(f"{row},{row}\n" for row in range(50))
    full, few = load(text, test_fraction=0.2), load(text, test_fraction=0.2, max_train_rows=10)
    assert few.x_test.tolist() == full.x_test.tolist()
    assert len(few.x) == 10
    assert set(few.x[:, 0]) < set(full.x[:, 0])


def test_a_given_schema_is_kept(load):
    schema = Schema((Column("wall", "category", ("round", "square", "flat")),), ("y", "Drag [N]"))
    for target in (None, ["Drag [N]", "y"]):
        data = load(RUNS, schema=schema, target=target)
        assert (data.x[0].tolist(), data.y[0].tolist()) == ([0, 0, 1], [1, 5])
    with pytest.raises(InputError, match="the model predicts"):
        load(RUNS, schema=schema, target=["Mach", "y"])


def test_limits_name_the_setting():
    with pytest.raises(InputError, match=r"1,001 categories.*data.drop"):
        from_arrays({"a": [f"c{row // 2}" for row in range(2002)]}, np.zeros(2002))
    wide = {f"a{column}": [f"c{row // 2}" for row in range(2000)] for column in range(11)}
    with pytest.raises(InputError, match=r"11,000 encoded inputs.*data.inputs"):
        from_arrays(wide, np.zeros(2000))


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame])
def test_frames_follow_the_rules_of_files(frame):
    cells = {"id": list("pqrs"), "a": [1.0, None, 3.0, 4.0], "wall": list("uvuv"), "day": ["1970-01-03"] * 4}
    data = from_arrays(frame(cells), pd.Series([1, 2, 3, 4], name="drag"))
    assert data.x.tolist() == [[1, 1, 0, 2], [3, 1, 0, 2], [4, 0, 1, 2]]
    assert (data.y.tolist(), data.schema.targets, data.x_test.shape) == ([[1], [3], [4]], ("drag",), (0, 4))


def test_arrays_are_copied_and_left_alone():
    x, y = np.array([[1.0, 2.0], [np.inf, 4.0], [5.0, 6.0]]), np.ones((3, 2))
    x.flags.writeable = False
    data = from_arrays(x, y)
    assert data.schema == Schema.numeric(2, 2)
    assert data.x.tolist() == [[1, 2], [5, 6]]
    assert not np.shares_memory(data.y, y)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([1, 2], [1, 2], "2-D"),
        ([[1], [2, 3]], [1, 2], "equal length"),
        ([[1], [2]], [1, 2, 3], "y has 3"),
        ([[1j], [2]], [1, 2], "Complex"),
        ([[1], [2]], None, "y is None"),
        (np.zeros((2, 0)), [1, 2], "no columns"),
        ([[1]], [1], "1 sample"),
    ],
)
def test_bad_arrays(x, y, message):
    with pytest.raises(InputError, match=message):
        from_arrays(x, y)


def test_columns_can_be_named_by_a_pattern(tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text(
        "v,w,V1,V2,W*,W1\n" + "".join(f"{n},{n % 3},{n * n},{-n},{n % 5},{n % 7}\n" for n in range(20))
    )

    def schema(**keys):
        source = {"path": path, "test_fraction": 0, "missing": "skip"}
        return load_table(TableSource.from_mapping(source | keys), 0).schema

    assert schema(target="V*").targets == ("V1", "V2") and schema(target="W*").targets == ("W*",)
    assert [one.name for one in schema(target="V1", drop="W?").inputs] == ["v", "w", "V2"]
    with pytest.raises(InputError, match=r"no column 'U\*'"):
        schema(target="U*")
