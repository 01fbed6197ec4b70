"""What solvers and instruments write besides a header and rows."""

import numpy as np
import pytest
from table_fixtures import cells

from vkoga2l.data.inputs import encode
from vkoga2l.data.schema import Column, Schema
from vkoga2l.errors import InputError
from vkoga2l.tables.table import ReadOptions, iter_table, read_table


def steps(*settings, rows=1):
    return "v\ty\n" + "".join(f"Step Information: {s}  (Step: 1/3)\n" + "0.5\t1.5\n" * rows for s in settings)


def test_stepped_parameters(save):
    found = cells(save(steps("R=1K C=10m L=1m", "R=2.2Meg C=4.7µ L=2M", "R=1M C=3n L=3m")))
    assert (found["R"], found["C"]) == ([1e3, 2.2e6, 1e6], [0.01, 4.7e-6, 3e-9])
    assert found["L"] == [1e-3, 2e-3, 3e-3]


@pytest.mark.parametrize(
    "text", ["v,y\nM = 1\n\n5,6\nM = 2\n\n7,8\n", "M = 1\nv y\n5 6\n\nM = 2\nv y\n7 8\n"]
)
def test_settings_above_each_block(save, text):
    assert cells(save(text)) == {"v": [5, 7], "y": [6, 8], "M": [1, 2]}


@pytest.mark.parametrize(
    ("first", "second", "row", "values"),
    [
        ("0,5", "0,8", "0,1;0,2", [0.5, 0.8]),
        ("0,5", "0,8", "1;0,2", [0.5, 0.8]),
        ("300K", "350K", "1;2", [300, 350]),
        ("2m", "3.5m", "1;2", [2, 3.5]),
        ("1,5m/s", "2e1m/s", "1;2", [1.5, 20]),
        ("1e3", "2e3", "1;2", [1000, 2000]),
        ("5mm", "1m", "1;2", ["5mm", "1m"]),
    ],
)
def test_a_letter_after_a_value_is_a_unit_outside_spice(save, first, second, row, values):
    assert cells(save(f"x;y\nT={first}\n{row}\nT={second}\n{row}\n"))["T"] == values


def test_a_value_with_a_doubtful_comma_needs_the_setting(load):
    text = "x;y\nT=1,500\n1;2\nT=2,500\n3;4\n"
    with pytest.raises(InputError, match=r"'1,500' of 'T'.*data.decimal"):
        load(text)
    assert load(text, decimal="comma").x[:, 1].tolist() == [1.5, 2.5]


def test_a_model_that_knows_values_with_units_as_categories(save):
    schema = Schema((Column("gap", "category", ("5mm", "8mm")),), ("y",))
    table = read_table(save("x,y\ngap=8mm\n1,2\ngap=5mm\n3,4\n"), ReadOptions())
    assert encode(schema, table).values.tolist() == [[0, 1], [1, 0]]


def test_a_model_that_knows_numbers_in_brackets_as_categories(save):
    schema = Schema((Column("n", "category", ("[1]", "[2]")),), ("y",))
    table = read_table(save("n,y\n[2],5\n[1],6\n"), ReadOptions())
    assert encode(schema, table).values.tolist() == [[0, 1], [1, 0]]


def test_mesh_elements_and_a_lone_label_are_named(save):
    text = 'VARIABLES = a y\nZONE T="w", N=2, E=1, F=FEPOINT\n1 2\n3 4\n1 2 2\n'
    notices = " ".join(read_table(save(text), ReadOptions()).notices)
    assert "1 line of mesh elements" in notices and "no column of 'zone'" in notices


def test_a_single_section_gives_its_label_only_to_a_model_that_needs_it(save):
    table = read_table(save(steps("R=2K", rows=2)), ReadOptions())
    schema = Schema((Column("v", "number"), Column("R", "number")), ("y",))
    assert (table.names, encode(schema, table).values.tolist()) == (("v", "y"), [[0.5, 2000]] * 2)


def test_sections_reach_across_chunks(save, small_chunks):
    tables = list(iter_table(save(steps("R=1", "R=2", "R=3", rows=50)), ReadOptions()))
    assert len(tables) > 3
    assert np.concatenate([table.numbers(2) for table in tables]).tolist() == [1] * 50 + [2] * 50 + [3] * 50
    assert tables[-1].row_numbers[-1] == 154


def test_zones_are_categories_even_if_short(load):
    data = load('variables="x","y"\nzone t="coarse"\n1 2\nzone t="fine"\n3 4\n')
    assert (data.schema.feature_names, data.x.tolist()) == (
        ["x", "zone=coarse", "zone=fine"],
        [[1, 1, 0], [3, 0, 1]],
    )


@pytest.mark.parametrize(
    ("cell", "parts"),
    [
        ("(-3.0e+00dB,-4.5e+01°)", ("magnitude [dB]", "phase [deg]")),
        ("-3.0e+00,-4.5e+01", ("real", "imaginary")),
    ],
)
def test_complex_values_become_two_columns(save, cell, parts):
    text = f"Freq.\tV\nStep Information: R=1\n1.5\t{cell}\nStep Information: R=2\n2.5\t{cell}\n"
    expected = {"Freq.": [1.5, 2.5], f"V {parts[0]}": [-3, -3], f"V {parts[1]}": [-45, -45], "R": [1, 2]}
    assert cells(save(text.encode("cp1252"))) == expected


def test_nominal_attributes(load):
    head = "@relation r\n@attribute 'the wall' {'a, b',c}\n@attribute n {2,3}\n@attribute y real\n@data\n"
    data = load(head + "'a, b',2,1\nc,3,2\n?,3,3\n")
    assert data.schema.feature_names == ["the wall=a, b", "the wall=c", "n=2", "n=3"]
    assert data.y.tolist() == [[1], [2]]


def test_a_model_that_knows_a_name_with_its_comment_mark(save):
    schema = Schema((Column("% w (mm)", "number"), Column("b", "number")), ("y",))
    table = read_table(save("% Model,m\n% b,w (mm)\n1,2\n"), ReadOptions())
    assert encode(schema, table).values.tolist() == [[2, 1]]


@pytest.mark.parametrize("rows", [1, 3])
def test_a_units_row_gets_no_prediction(save, rows):
    assert len(read_table(save("a,b,c,wall,y\n-,-,-,,-\n" + "1,2,3,flat,4\n" * rows), ReadOptions())) == rows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("VARIABLES = x y\nZONE I=2, DATAPACKING=BLOCK\n1 2\n3 4\n", "DATAPACKING=POINT"),
        ("VARIABLES = a b y\n1 2\n3\n4 5\n6\n", "values of a point on one line"),
        ("@attribute a real\n@attribute b real\n@data\n{0 1, 1 2}\n", "sparse ARFF"),
        (steps("R=1", "R=2") + "oops\t1\n", "row 6, column 'v': 'oops'"),
    ],
)
def test_refusals(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)
