"""Chunks must add up to the whole file, whatever comes late in it."""

import numpy as np
import polars as pl
import pytest

from vkoga2l.data.inputs import encode
from vkoga2l.data.schema import Column, Schema
from vkoga2l.errors import InputError
from vkoga2l.tables.reading import parquet
from vkoga2l.tables.table import ReadOptions, iter_table, read_table

pytestmark = pytest.mark.usefixtures("small_chunks")


def both_ways(path, kind="number", levels=()):
    schema = Schema((Column("a", kind, levels),), ("y",))
    chunks = [encode(schema, table).values for table in iter_table(path, ReadOptions())]
    assert len(chunks) > 2
    np.testing.assert_array_equal(np.vstack(chunks), encode(schema, read_table(path, ReadOptions())).values)
    return np.vstack(chunks)[:, 0].tolist()


def test_a_late_decimal_comma_decides_for_the_first_chunk(save):
    assert both_ways(save("a;b\n" + "1.234;p\n" * 200 + "0,5;p\n")) == [1234] * 200 + [0.5]


def test_a_late_date_decides_for_the_first_chunk(save):
    assert both_ways(save("a,b\n" + "02/01/1970,p\n" * 200 + "13/01/1970,p\n"), "date") == [1] * 200 + [12]


def test_late_decorated_numbers(save):
    path = save("a;b\n" + "0,5;p\n1,234;p\n" * 100 + "1.000,5;p\n")
    assert both_ways(path) == [0.5, 1.234] * 100 + [1000.5]


def test_a_late_code_page(save):
    path = save(("a,b\n" + "tea,1\n" * 200 + "café,1\n").encode("cp1252"))
    assert both_ways(path, "category", ("café", "tea")) == [0] * 200 + [1]
    assert sum(len(table.notices) for table in iter_table(path, ReadOptions())) == 1


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_cells_that_span_lines_and_chunks(save, encoding):
    text = "b,a\r\n" + "".join(f'"one\r\n2,3\r\n""four""",{row}\r\n' for row in range(100))
    assert both_ways(save(text.encode(encoding))) == list(range(100))


@pytest.mark.parametrize("stray", ["oops", "1,5"])
def test_errors_give_the_line_in_the_file(save, stray):
    path = save("# note\na;b\n" + '0.5;"p\nq"\n\n' * 50 + "0.5;p\n" * 100 + f"{stray};p\n")
    for tables in (iter_table(path, ReadOptions()), [read_table(path, ReadOptions())]):
        with pytest.raises(InputError, match=f"row 253, column 'a': '{stray}'"):
            [table.numbers(0) for table in tables]


def test_parquet_chunks_share_decisions_and_count_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_CELLS_A_CHUNK", 1)
    frame = pl.DataFrame({"a": ["02/01/1970"] * 600 + ["13/01/1970"], "b": ["1"] * 600 + ["oops"]})
    frame.write_parquet(path := tmp_path / "t.parquet")
    assert both_ways(path, "date") == [1] * 600 + [12]
    with pytest.raises(InputError, match="row 601"):
        [table.numbers(1) for table in iter_table(path, ReadOptions())]
