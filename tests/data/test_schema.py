"""Encoding rows for prediction, and the stored form of a schema."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from vkoga2l.data.inputs import encode
from vkoga2l.data.schema import Column, Schema
from vkoga2l.errors import InputError
from vkoga2l.tables.table import ReadOptions, read_table

MIXED = Schema(
    (Column("mach", "number"), Column("wall", "category", ("4", "flat")), Column("day", "date")), ("y",)
)
STORED = {
    "inputs": [
        {"name": "a", "kind": "number", "fill": 1.5},
        {"name": "b", "kind": "category", "levels": ["p"]},
    ],
    "targets": ["y"],
    "named": True,
}


def test_the_encoded_columns():
    assert MIXED.width == 4
    assert MIXED.feature_names == ["mach", "wall=4", "wall=flat", "day"]
    assert MIXED.spans == [slice(0, 1), slice(1, 3), slice(3, 4)]


@pytest.mark.parametrize(
    "x",
    [
        [[0.5, 4, "1970-01-03"]],
        np.array([["0.5", "4.0", "3 Jan 1970"]]),
        np.array([[0.5, 4, 2]]),
        {"DAY": np.array(["1970-01-03"], "M8[D]"), "other": ["x"], "Wall ": [4.0], "mach": 0.5},
        [{"mach": 0.5, "wall": "4", "day": "1970-01-03"}],
        pd.DataFrame({"day": pd.to_datetime(["1970-01-03"]), "wall": pd.Categorical([4]), "mach": [0.5]}),
    ],
)
def test_every_container_encodes_alike(x):
    assert encode(MIXED, x).values.tolist() == [[0.5, 1, 0, 2]]


def test_unusable_rows_are_zeros_and_counted_once():
    day = "1970-01-02"
    encoded = encode(MIXED, [[1, "flat", day], [None, "new", day], [np.inf, "flat", day], [1, "new", day]])
    assert encoded.values.tolist() == [[1, 0, 1, 1]] + [[0] * 4] * 3
    assert encoded.usable.tolist() == [True, False, False, False]
    causes = ["a missing value in 'mach'", "an infinite value in 'mach'", "an unseen category in 'wall'"]
    assert encoded.problems == dict.fromkeys(causes, 1)


def test_fills_make_rows_usable():
    schema = Schema((Column("a", "number", fill=7.0), Column("b", "category", ("p", "q"), "q")), ("y",))
    encoded = encode(schema, [[np.nan, "new"]])
    assert (encoded.values.tolist(), encoded.problems, encoded.filled.total()) == ([[7, 0, 1]], {}, 2)


def test_masked_values_are_missing():
    x = np.ma.masked_equal([[1.0], [2.0]], 2.0)
    assert encode(Schema.numeric(1, 1), x).usable.tolist() == [True, False]


def test_position_is_used_only_where_names_cannot_mislead(save):
    unnamed = Schema.numeric(2, 1)
    assert encode(unnamed, {"p": [1], "q": [2]}).values.tolist() == [[1, 2]]
    assert encode(unnamed, {"x2": [1], "x1": [2]}).values.tolist() == [[2, 1]]
    assert encode(unnamed, read_table(save(",p,q\n0,1,2\n"), ReadOptions())).values.tolist() == [[1, 2]]
    for x in ({"x1": [1], "y": [2]}, {"x2": [1], "p": [2]}, np.ones((1, 3)), np.ones((1, 1))):
        with pytest.raises(InputError):
            encode(unnamed, x)
    with pytest.raises(InputError, match="no column 'mach'; the nearest names are 'mack'"):
        encode(MIXED, {"mack": [1], "wall": ["flat"], "day": ["1970-01-01"]})


def test_names_that_differ_only_in_case_stay_apart():
    schema = Schema((Column("T", "number"), Column("t", "number")), ("y",))
    assert encode(schema, {"t": [1], "T": [2]}).values.tolist() == [[2, 1]]
    with pytest.raises(InputError, match="no column 't'"):
        encode(schema, {"T": [2]})


def test_a_serial_number_in_a_file_is_not_a_date(save):
    with pytest.raises(InputError, match="is not a date"):
        encode(MIXED, read_table(save("mach,wall,day\n1,flat,45322\n"), ReadOptions()))


def test_the_stored_form():
    assert Schema.from_dict(STORED).to_dict() == STORED
    assert Schema.from_dict(json.loads(json.dumps(MIXED.to_dict()))) == MIXED


@pytest.mark.parametrize(
    "inputs",
    [
        [],
        [{"name": "a"}],
        [{"name": "a", "kind": "text"}],
        [{"name": "a", "kind": "number"}] * 2,
        [{"name": "a", "kind": "number", "fill": float("nan")}],
        [{"name": "a", "kind": "number", "levels": ["p"]}],
        [{"name": "a", "kind": "category"}],
        [{"name": "a", "kind": "category", "levels": ["p"], "fill": "q"}],
    ],
)
def test_malformed_stored_forms(inputs):
    with pytest.raises(InputError, match="malformed"):
        Schema.from_dict(STORED | {"inputs": inputs})


def test_plain_arrays_need_no_table_library():
    code = (
        "import sys, numpy; from vkoga2l.data.schema import Schema; "
        "from vkoga2l.data.inputs import encode; "
        "encode(Schema.numeric(2, 1), numpy.ones((1, 2))); print({'polars', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
