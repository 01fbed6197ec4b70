"""Workbooks, Parquet, NumPy files and pipes."""

import gzip
import io
import os
import sys
import zipfile
from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

from vkoga2l.errors import InputError
from vkoga2l.tables import limits
from vkoga2l.tables.table import ReadOptions, iter_table, read_table

X = np.array([[0.5, 10], [1.5, 20], [2.5, 30]], dtype=np.float32)
Y = np.array([[1], [2], [3]], dtype=np.float32)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_sheet_with_a_title_units_dates_and_errors(load, tmp_path):
    rows = [
        ["Measurements"],
        [],
        [None, "a", "day", "kind", "y"],
        [None, "m", None, None, "N"],
        [None, 1.234, date(1970, 1, 2), "p", 1],
        [None, "2.5", datetime(1970, 1, 3, 12), "p", 2],
        [None, "#N/A", date(1970, 1, 4), "p", 3],
    ]
    data = load(workbook(tmp_path / "runs.xlsx", cover=[["Read me"]], runs=rows))
    assert data.x.tolist() == [[1.234, 1, 1], [2.5, 2.5, 1]]
    assert "starting at row 7" in data.notices[-1]


def test_choosing_a_sheet(load, tmp_path):
    path = workbook(tmp_path / "b.xlsx", First=[["a", "y"], [1, 1], [2, 2]], Été=[["a", "y"], [3, 1], [4, 2]])
    assert "Read the sheet 'First'" in load(path).notices[0]
    assert load(path, sheet="ÉTÉ").x.tolist() == load(path, sheet=2).x.tolist() == [[3], [4]]
    with pytest.raises(InputError, match="no sheet 'Third'; it has 'First', 'Été'"):
        load(path, sheet="Third")


def test_other_sheets_and_stray_cells_are_named(tmp_path):
    rows = [["a", "y"], *[[n, n] for n in range(510)], [1, 2, None, "late"]]
    book = openpyxl.load_workbook(workbook(tmp_path / "b.xlsx", cover=[["Read me"]], runs=rows, old=[[1]]))
    book["old"].sheet_state = "hidden"
    book.save(tmp_path / "b.xlsx")
    sheets, stray = read_table(tmp_path / "b.xlsx", ReadOptions()).notices
    assert "for 'cover', 'old'" in sheets and "right of the table" in stray and "row 512" in stray


def merged(tmp_path, rows, *ranges):
    book = openpyxl.load_workbook(workbook(tmp_path / "b.xlsx", runs=rows))
    for cells in ranges:
        book.active.merge_cells(cells)
    book.save(tmp_path / "b.xlsx")
    return tmp_path / "b.xlsx"


def test_a_merged_value_holds_for_all_its_rows(load, tmp_path):
    rows = [["Polar"], ["speed", "wall", "y"], [10, "p", 1], [None, None, 2], [20, None, 3], [None, "q", 4]]
    data = load(merged(tmp_path, rows, "A1:C1", "A3:A4", "A5:A6", "B3:B5"))
    assert data.x.tolist() == [[10, 1, 0], [10, 1, 0], [20, 1, 0], [20, 0, 1]]


TITLES = ["speed", "Lift", None, "Drag", None]


@pytest.mark.parametrize(
    ("below", "tall", "names"),
    [
        ([None, "mean", "peak", "mean", "peak"], ["A1:A2"], "speed,Lift mean,Lift peak,Drag mean,Drag peak"),
        ([None, "min", "max", "min", "max"], [], "speed,Lift min,Lift max,Drag min,Drag max"),
        ([None, 10, 20, 10, 20], ["A1:A2"], "speed,Lift 10,Lift 20,Drag 10,Drag 20"),
        ([None, "cl", "cm", "cd", "cf"], ["A1:A2"], "speed,cl,cm,cd,cf"),
    ],
)
def test_titles_over_groups_of_columns(tmp_path, below, tall, names):
    rows = [TITLES, below, *[[n + 0.5, 1, 2, 3, 4] for n in range(4)]]
    table = read_table(merged(tmp_path, rows, "B1:C1", "D1:E1", *tall), ReadOptions())
    assert (",".join(table.names), table.row_numbers.tolist()) == (names, [3, 4, 5, 6])


RUNS = [["run", "heat", "time", "y"], *[[f"R{n}", n + 0.5, n % 3, 2 * n] for n in range(12)]]


@pytest.mark.parametrize("as_sheet", [True, False])
@pytest.mark.parametrize(
    ("below", "kept"),
    [
        ([["factor", "low", "high"], ["heat", 20, 80]], 12),
        ([["factor", "low", "high", "step"], ["heat", 20, 80, 5]], 12),
        ([["Measured in March"]], 12),
        ([["R12", 1, 2, "failed"]], 13),
        ([["R3"]], 13),
        ([["R12", "failed", "failed", "failed"], ["R13", 1, 2, 3]], 14),
    ],
)
def test_a_block_below_the_table_is_named_and_a_failed_run_is_none(save, tmp_path, as_sheet, below, kept):
    rows = [*RUNS, [], [], *below]
    text = "".join(",".join(map(str, row)) + "\n" for row in rows)
    table = read_table(workbook(tmp_path / "b.xlsx", runs=rows) if as_sheet else save(text), ReadOptions())
    assert len(table) == kept
    assert any("block below" in notice and " 16 " in notice for notice in table.notices) == (kept == 12)


def test_a_header_that_comes_again_in_a_sheet(load, tmp_path):
    assert len(load(workbook(tmp_path / "b.xlsx", runs=[*RUNS, [], *RUNS]), drop="run").x) == 24


def test_lists_of_one_number_in_parquet(load, tmp_path):
    pl.DataFrame({"a": [[0.5], [1.5], []], "y": [[1], [2], [3]]}).write_parquet(tmp_path / "t.parquet")
    assert load(tmp_path / "t.parquet").x.tolist() == [[0.5], [1.5]]


def test_a_cell_in_a_far_corner_is_refused(load, tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = 1, 2
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(InputError, match="column XFD and row 1,048,576"):
        load(tmp_path / "far.xlsx")


def test_parquet_from_pandas(load, tmp_path):
    frame = pd.DataFrame(
        {
            "kind": pd.Categorical(["p", "q", "p"]),
            "time": pd.to_datetime(["1970-01-02 01:00+01:00"] * 3),
            "count": pd.array([1, 2, 3], dtype="Int8"),
            "nested": [[1], [2, 4], [3]],
            "y": [1.0, 2.0, 3.0],
        },
        index=[7, 3, 4],
    )
    frame.to_parquet(path := tmp_path / "no extension [1]")
    assert load(path, drop="nested").x.tolist() == [[1, 0, 1, 1], [0, 1, 1, 2], [1, 0, 1, 3]]
    with pytest.raises(InputError, match=r"'nested'.*data.drop"):
        load(path)


def test_parquet_without_rows_keeps_its_names(tmp_path):
    pl.DataFrame(schema={"a": pl.Float64}).write_parquet(tmp_path / "t.parquet")
    assert [(t.names, len(t)) for t in iter_table(tmp_path / "t.parquet", ReadOptions())] == [(("a",), 0)]


def test_a_folder_and_an_archive_of_arrays(load, tmp_path):
    np.save(tmp_path / "X.npy", X)
    np.save(tmp_path / "y.npy", Y)
    np.save(tmp_path / "weights.npy", np.ones(7))
    (tmp_path / "data_info.pkl").write_bytes(b"never opened")
    np.savez_compressed(tmp_path / "t.npz", y=Y[:, 0], X=X, weights=np.ones(7))
    for path in (tmp_path, tmp_path / "t.npz"):
        data = load(path, target=None)
        assert (data.x.tolist(), data.y.tolist()) == (X.tolist(), Y.tolist())
        assert data.schema == data.schema.numeric(2, 1)
        assert any("Ignored 'weights" in notice for notice in data.notices)
        narrow = load(path, target=None, drop=1, test_path=path)
        assert narrow.x_test.tolist() == X[:, 1:].tolist()


def test_an_archive_of_named_columns(load, tmp_path):
    np.savez(tmp_path / "t.npz", mach=X[:, 0], wall=np.array(["p", "q", "p"]), drag=Y)
    assert load(tmp_path / "t.npz", target="drag").schema.feature_names == ["mach", "wall=p", "wall=q"]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_pickles_are_refused_and_never_run(load, tmp_path):
    trap = np.array([[Trap(tmp_path / "sprung")]] * 3)
    np.savez(tmp_path / "t.npz", X=trap, y=Y)
    np.save(tmp_path / "X.npy", trap)
    for path in (tmp_path / "t.npz", tmp_path):
        with pytest.raises(InputError, match="pickled"):
            load(path, target=None)
    assert not (tmp_path / "sprung").exists()


def test_hugely_packed_files_are_refused(load, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_PACKING_RATIO", 50)
    np.savez_compressed(tmp_path / "t.npz", X=np.zeros((100_000, 2)))
    for table in (tmp_path / "t.npz", gzip.compress(b"1,2\n" * 100_000)):
        with pytest.raises(InputError, match="unpacks to more than"):
            load(table)


def test_what_is_not_a_table(load, tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", "a,y")
    np.savez(tmp_path / "t.npz", X=X, y=Y[:2])
    causes = {
        "absent.csv": "No such file",
        "": "without X.npy",
        "t.zip": "unpack",
        "t.npz": "equally many rows",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            load(tmp_path / name)


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"a;b\n1,5;2\n")))
    assert read_table("-", ReadOptions()).numbers(0).tolist() == [1.5]


def test_one_matrix_goes_by_column_number(load, tmp_path):
    np.save(tmp_path / "t.npy", np.array([[0, 5, 1], [1, 6, 2]]))
    assert load(tmp_path / "t.npy", target=3).x.tolist() == [[0, 5], [1, 6]]
