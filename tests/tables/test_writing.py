"""CSV output."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from vkoga2l.errors import InputError
from vkoga2l.tables.table import ReadOptions, read_table
from vkoga2l.tables.writing import write_csv


def test_exact_output(capsys):
    first = {"=name": ["=1+1", "-2.5", 'a,"b"'], "y": np.array([-1.5, np.nan, 0.1 + 0.2])}
    write_csv([first, {"=name": ["@é", None], "y": np.array([1.0, np.nan])}], None)
    rows = ["'=name,y", "'=1+1,-1.5", "-2.5,", '"a,""b""",0.30000000000000004', "'@é,1.0", '"",']
    assert capsys.readouterr().out.split("\n") == [*rows, ""]


def test_an_empty_result_is_still_a_row(tmp_path):
    write_csv([{"y": np.array([np.nan, 1.0, np.nan])}], path := tmp_path / "out.csv")
    assert len(pd.read_csv(path)) == len(pl.read_csv(path)) == len(read_table(path, ReadOptions())) == 3


def test_a_failure_leaves_the_earlier_file_whole(tmp_path):
    def chunks():
        yield {"y": np.ones(3)}
        raise InputError("bad row")

    (path := tmp_path / "out.csv").write_text("earlier")
    with pytest.raises(InputError, match="bad row"):
        write_csv(chunks(), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_taken_rows_keep_their_meaning(save, capsys):
    text = "id;a;n;day;ok;\n007;1.234,5;3;2024-01-31;true;\n008;0,5;4;2024-02-01;false;\n"
    write_csv([read_table(save(text), ReadOptions()).take([1, 0])], None)
    assert (
        capsys.readouterr().out == "id,a,n,day,ok\n008,0.5,4,2024-02-01,false\n007,1234.5,3,2024-01-31,true\n"
    )
