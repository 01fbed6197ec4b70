"""Patterns, lists and joins."""

import ntpath
from types import SimpleNamespace

import polars as pl
import pytest

from vkoga2l.data.inputs import encode
from vkoga2l.data.schema import Column, Schema
from vkoga2l.errors import InputError
from vkoga2l.tables import paths
from vkoga2l.tables.combining import read_tables
from vkoga2l.tables.options import ReadOptions


@pytest.fixture
def runs(tmp_path):
    folder = tmp_path / "study [1]"
    folder.mkdir()
    texts = {"r1": "t,y\n0.5,1\n1.5,2\n", "r2": "y;t\n3;0,5\n4;1,5\n", "r10": "t y\n0.5 5\n1.5 6\n"}
    for name, text in texts.items():
        (folder / f"{name}.csv").write_text(text)
    return folder


def test_a_pattern_and_a_list_stack_files_and_name_them(load, runs):
    data = load(runs / "r*.csv", group="file")
    assert (data.x.ravel().tolist(), data.y.ravel().tolist()) == ([0.5, 1.5] * 3, [1, 2, 3, 4, 5, 6])
    assert len(set(data.groups)) == 3
    data = load("", path=[runs / "r2.csv", runs / "r1.csv"])
    assert (data.schema.feature_names, data.y.ravel().tolist()) == (["t"], [3, 4, 1, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,z\n1,2\n", r"r3.csv must have the same.*'y', 'z'"),
        ("t,y\n1,2\n2,oops\n", "r3.csv, row 3, column 'y'"),
    ],
)
def test_the_file_at_fault_is_named(load, runs, text, message):
    (runs / "r3.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load(runs / "*.csv")


def test_a_join_pairs_rows_by_key_and_names_those_without_a_partner(load, save):
    results = save("y;Run\n0,5;3\n1,5;01\n9;7\n", "results.csv")
    data = load("run,a\n1,10\n2,20\n3,30\n", join=results)
    assert (data.x.tolist(), data.y.tolist()) == ([[10], [30]], [[1.5], [0.5]])
    assert all(any(key in notice for notice in data.notices) for key in ("'run' is '2'", "'Run' is '7'"))


def test_a_table_of_designs_joins_a_file_for_each_run(load, save, runs):
    data = load(runs / "*.csv", join=save("file,span\nr10,7\nr1,8\nr2.csv,9\n", "designs.csv"))
    assert data.x[:, 1].tolist() == [8, 8, 9, 9, 7, 7]


@pytest.mark.parametrize(
    ("other", "key", "message"),
    [
        ("run,y\n1,1\n1,2\n", None, "repeats in both"),
        ("run,y\n8,1\n", None, "no 'run' of"),
        ("run,a,y\n1,1,1\n", None, "set data.join_on.*'run', 'a'"),
        ("id,y\n1,1\n", "run", "other.csv has no column 'run'"),
    ],
)
def test_bad_joins(load, save, other, key, message):
    with pytest.raises(InputError, match=message):
        load("run,a\n1,10\n1,20\n", join=save(other, "other.csv"), join_on=key)


def test_lock_and_resource_files_are_passed_over(load, runs):
    for name in ("~$r1.csv", "._r1.csv", "Thumbs.db"):
        (runs / name).write_bytes(bytes(range(32)))
    assert len(load(runs / "*").x) == 6


@pytest.mark.parametrize("pattern", ["", "*", "*/*/*.parquet"])
def test_partitioned_folders_give_columns(load, tmp_path, pattern):
    root = tmp_path / "seed=7"
    frame = pl.DataFrame({"mach": [0.5, 2.0], "wall": ["a/b", "c"], "t": [3, 4], "y": [5, 6]})
    frame.write_parquet(root, partition_by=["mach", "wall"])
    for part in root.rglob("*.parquet"):
        pl.read_parquet(part, columns=["t", "y"]).write_parquet(part)
        part.with_name("._0.parquet").write_bytes(bytes(32))
    data = load(root / pattern, categorical="wall")
    assert data.schema.feature_names == ["t", "mach", "wall=a/b", "wall=c"]
    assert data.x.tolist() == [[3, 0.5, 1, 0], [4, 2, 0, 1]]


def test_a_model_finds_its_input_in_the_folder_of_a_single_file(tmp_path):
    (tmp_path / "mach=2").mkdir()
    (tmp_path / "mach=2/run.csv").write_text("t,y\n1,5\n")
    schema = Schema((Column("t", "number"), Column("mach", "number")), ("y",))
    for path in ("mach=2/run.csv", "*/*.csv"):
        assert encode(schema, read_tables([tmp_path / path], ReadOptions())).values.tolist() == [[1, 2]]


@pytest.mark.parametrize("last", [pl.Series([7], dtype=pl.UInt64), pl.Series([7.0])])
def test_long_keys_stay_apart_when_files_are_stacked(tmp_path, last):
    for number, keys in enumerate([[2**53], [2**53 + 1], last]):
        pl.DataFrame({"key": keys}).write_parquet(tmp_path / f"{number}.parquet")
    assert read_tables([tmp_path], ReadOptions()).categories(0).labels == [str(2**53), str(2**53 + 1), "7"]


def test_files_on_two_drives_keep_their_full_paths(monkeypatch):
    monkeypatch.setattr(paths, "os", SimpleNamespace(path=ntpath, sep="\\"))
    assert paths.short_names([r"C:\runs\a.csv", r"D:\b.csv"]) == ["C:/runs/a.csv", "D:/b.csv"]
    assert paths.short_names([r"C:\runs\a.csv", r"C:\runs\old\b.csv"]) == ["a.csv", "old/b.csv"]


def test_a_pattern_without_a_match(load, tmp_path):
    with pytest.raises(InputError, match="no file matches"):
        load(tmp_path / "*.csv")
