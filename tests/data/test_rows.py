"""Copies, designs, weights, markers and rows that lack some targets."""

import json

import numpy as np
import polars as pl
import pytest

from vkoga2l.data import copies
from vkoga2l.data.dataset import RowRules, TableSource, from_arrays, split_rows
from vkoga2l.data.inputs import encode
from vkoga2l.data.schema import Schema
from vkoga2l.errors import InputError
from vkoga2l.wording import override

AUTO = RowRules(copies="once", partial_targets=True)


def csv(**columns):
    return pl.DataFrame(columns).write_csv()


def said(data, words):
    return [notice for notice in data.notices if words in notice]


def curves(name="run", labels=range(10)):
    a, b = np.random.default_rng(0).random((2, 10)).repeat(6, 1)
    t = np.tile(np.arange(6), 10)
    return csv(**{name: np.repeat(labels, 6)}, a=a, b=b, t=t, y=a + b * t)


@pytest.mark.parametrize("settings", [{}, {"weight": "w"}, {"group": "g"}, {"max_train_rows": 9}])
def test_a_file_with_every_row_twice_gives_the_same_rows(load, settings):
    a, w, y = np.random.default_rng(0).random((3, 30))
    a[3] = np.nan
    text = csv(id=[f"r{n}" for n in range(30)], a=a, w=w, g=np.arange(30) // 3, y=y)
    once, twice = (
        load(table, rules=AUTO, test_fraction=0.2, **settings)
        for table in (text, text + text.partition("\n")[2])
    )
    assert once.schema == twice.schema
    for part in ("x", "y", "x_test", "y_test", "weights", "groups", "row_numbers", "test_row_numbers"):
        np.testing.assert_array_equal(getattr(once, part), getattr(twice, part))
    assert said(twice, "30 of 60 rows are exact copies") and not said(once, "copies")


def test_without_the_rule_copies_stay_and_the_split_ignores_them(load):
    data = load(csv(a=[1, 2, 3, 4, 5] * 2, y=[5, 6, 7, 8, 9] * 2), test_fraction=0.3)
    train, test = split_rows(10, 0.3, 0)
    assert (data.row_numbers.tolist(), data.test_row_numbers.tolist()) == ([*train + 2], [*test + 2])
    assert said(data, "rows.copies=count")


def test_only_inputs_and_targets_make_a_copy(load):
    text = "run,a,w,y\n1,0,1,5\n2,-0.0,3,5\n3,0,1,5.1\n4,1,1,5\n"
    data = load(text, rules=AUTO, drop="run", weight="w")
    assert (data.row_numbers.tolist(), data.weights.tolist()) == ([2, 4, 5], [3, 1, 1])
    assert said(load(text, rules=AUTO, drop="w"), "differ only in 'run'")


def test_copies_against_a_plain_search_and_with_colliding_hashes(monkeypatch):
    table = np.random.default_rng(0).integers(0, 4, (300, 4)).astype(float)
    rows, columns = table.tolist(), list(table.T)
    assert copies.originals(columns[:1], columns[1:], np.arange(300)).tolist() == [*map(rows.index, rows)]
    monkeypatch.setattr(copies, "_hashed", lambda hashes, *_: hashes)
    np.testing.assert_array_equal(table[copies.originals(columns[:1], columns[1:], np.arange(300))], table)


def test_training_rows_in_the_test_file_are_pointed_out(load, save):
    data = load("a,y\n1,1\n2,2\n", test_path=save("a,y\n1,3\n2,2\n1,3\n", "test.csv"))
    assert said(data, "in 1 of 3 rows of data.test_path, starting at row 3")
    assert data.test_row_numbers.tolist() == [2, 3, 4]


@pytest.mark.parametrize("settings", [{"group": "run"}, {"group": ["a", "b"], "inputs": ["a", "b", "t"]}])
def test_designs_stay_whole(load, settings):
    data = load(curves(), test_fraction=0.2, max_train_rows=27, **settings)
    assert data.schema.feature_names == ["a", "b", "t"]
    assert (np.bincount(data.groups).tolist(), len(data.x_test)) == ([6] * 4, 12)
    assert len(set(zip(data.groups, data.x[:, 0], strict=True))) == 4
    assert not set(data.x[:, 0]) & set(data.x_test[:, 0])
    assert not said(data, "looks like a run")
    assert len(load(curves(), max_train_rows=10, **settings).x) == 10


def test_groups_and_weights_follow_the_rows_of_arrays():
    x = {"a": [1, 2, None, 4, 5], "wall": ["p", "q", "p", "p", "p"]}
    data = from_arrays(x, [1, 2, 3, 4, 5], weights=[1, 0, 3, 4, 5], groups=list("uvwuz"))
    assert (data.weights.tolist(), data.groups.tolist()) == ([1, 4, 5], [0, 0, 1])
    assert (data.row_numbers.tolist(), data.schema.feature_names) == ([1, 4, 5], ["a", "wall=p"])


@pytest.mark.parametrize(
    ("name", "labels"),
    [("Specimen No.", range(100, 200, 10)), ("k", range(10)), ("part", [f"P{n}" for n in range(10)])],
)
def test_a_run_number_is_pointed_out(load, name, labels):
    assert said(load(curves(name, labels)), override("data.group", name))


def test_the_levels_of_a_grid_are_no_run_numbers(load):
    a, b, c = np.indices((10, 10, 3)).reshape(3, -1)
    data = load(csv(blades=a, run_time=b, case=c, y=a + b * c))
    assert data.notices == ["Used 3 inputs: 'blades', 'run_time', 'case'."]


@pytest.mark.parametrize(
    ("cells", "settings", "message"),
    [
        ("1,-2,1", {"weight": "w"}, "'w' .* has -2 in row 3"),
        ("1,,1", {"weight": "w"}, "has no value in row 3"),
        ("1,inf,1", {"weight": "w"}, "has inf in row 3"),
        ("0,0,0", {"weight": "w"}, "every row the weight zero"),
        ("0,0,1", {"weight": "w"}, "at least 2 rows"),
        ("1,1,1", {"weight": ["w", "a"]}, "null or one column"),
        ("1,1,1", {"group": "y"}, "both data.target and data.group"),
        ("1,,2", {"group": "w"}, "row 3, column 'w': the design is not named"),
        ("1,1,1", {"missing_values": [[1]]}, "data.missing_values must be"),
        ("1,,", {"target": ["y", "w"]}, "the target 'w' has 1 value"),
    ],
)
def test_refusals(load, cells, settings, message):
    text = "a,w,y\n" + "".join(f"{row},{cell},{row}\n" for row, cell in enumerate(cells.split(",")))
    with pytest.raises(InputError, match=message):
        load(text, rules=AUTO, **settings)


def test_settings_stored_without_the_keys_about_rows(defaults):
    now = defaults | {"path": "runs.csv"}
    stored = {key: value for key, value in now.items() if key not in ("group", "weight", "missing_values")}
    assert TableSource.from_mapping(stored) == TableSource.from_mapping(now)


def test_declared_markers_in_training_and_prediction(load, save):
    text = "a;wall;y\n1,5;p;1\n-999,0;p;2\n3;p;FAILED\n4;failed;4\n5;p;-9,99E+02\n6;p;6\n7;p;7\n"
    data = load(text, missing_values=[-999, "Failed"], test_path=save(text, "test.csv"))
    assert data.y.tolist() == data.y_test.tolist() == [[1], [6], [7]]
    schema = Schema.from_dict(json.loads(json.dumps(data.schema.to_dict())))
    assert encode(schema, {"a": [-999, 2], "wall": ["p", "p"]}).usable.tolist() == [False, True]
    single = from_arrays(np.float32([[1], [1e30], [3]]), [1, 2, 3], markers=(1e30,))
    assert encode(single.schema, np.float32([[1], [1e30]])).usable.tolist() == [True, False]


@pytest.mark.parametrize(
    ("value", "rows", "text"),
    [
        (-999, [4, 9], "-999"),
        (9999, [4], "9999"),
        (1e30, [4], "1e30"),
        (0, [4, 9], "0"),
        (417.5, [4], "417.5"),
    ],
)
def test_undeclared_markers_and_wild_targets_get_one_notice(value, rows, text):
    generator = np.random.default_rng(0)
    x, y = generator.random((50, 2)), generator.uniform(300, 310, (50, 200))
    y[rows] = value
    data = from_arrays(x, y)
    (notice,) = data.notices
    assert f" {', '.join(str(row + 1) for row in rows)} of X" in notice
    assert f'options={{"data.missing_values": [{text}]}}' in notice
    np.testing.assert_array_equal(data.y, y)


def test_heavy_tails_are_not_wild_but_markers_among_them_are():
    generator = np.random.default_rng(0)
    x, y = generator.random((200, 2)), generator.lognormal(0, 3, (200, 100))
    assert from_arrays(x, y).notices == []
    x[0, 1], y[1, 7] = 9999, -999
    assert said(from_arrays(x, y), "-999, 9999 in 'y8', 'x2'")


def test_a_row_serves_the_targets_it_has(load, save):
    text = "a,y,z\n1,1,\n2,inf,2\n3,,\n4,4,4\n"
    data = load(text, rules=AUTO, target=["y", "z"], test_path=save(text, "test.csv"))
    for y in (data.y, data.y_test):
        np.testing.assert_array_equal(y, [[1, np.nan], [np.nan, 2], [4, 4]])
    assert said(data, "Kept 2 of 3 training rows") and said(data, "Skipped 1 of 4 training rows")
    assert load(text + "5,5,5\n", target=["y", "z"]).y.tolist() == [[4, 4], [5, 5]]
