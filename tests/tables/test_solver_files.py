"""What solvers and instruments write besides a header and rows."""

import sys

import numpy as np
import pytest
from scipy.io import savemat

from vkoga2l.data.inputs import encode
from vkoga2l.data.schema import Column, Schema
from vkoga2l.errors import InputError
from vkoga2l.tables.table import ReadOptions, iter_table, read_table

X = np.arange(12.0).reshape(4, 3)


def cells(path):
    table = read_table(path, ReadOptions())
    return {name: list(values) for name, values in table.take(range(len(table))).items()}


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


def test_matlab_files(load, tmp_path):
    path = tmp_path / "runs.mat"
    savemat(path, {"X": X, "y": X[:, 0], "dY": 2 * X, "note": "made up"})
    data = load(path, target=None)
    assert (data.x.tolist(), data.jacobian[:, 0].tolist()) == (X.tolist(), (2 * X).tolist())
    walls = np.array(["p", "q", "p", "q"], dtype=object)
    savemat(path, {"runs": {"a": X[:, 0], "wall": walls, "y": X[:, 1:2]}, "n": 4, "limits": [0, 1]})
    assert cells(path) == {"a": [0, 3, 6, 9], "wall": list(walls), "y": [1, 4, 7, 10]}


@pytest.mark.parametrize(("position", "byte"), [(176, 99), (176, 14), (145, 8)])
def test_a_damaged_matlab_file_is_refused_before_it_can_crash_the_library(load, save, position, byte):
    savemat(path := save(b"", "runs.mat"), {"X": X, "y": X[:, 0]})
    content = bytearray(path.read_bytes())
    content[position] = byte
    with pytest.raises(InputError, match="as MATLAB: it is truncated or damaged"):
        load(bytes(content))


def test_hdf5_files(load, tmp_path, monkeypatch):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "runs.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in {"X": X, "y": X[:, :1]}.items():
            file.create_dataset(name, data=array.T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert load(path).x.tolist() == X.tolist()
    with h5py.File(path, "w") as file:
        file["study/X"], file["study/y"] = X, X[:, 0]
    assert load(path).x.tolist() == X.tolist()
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=r"HDF5.*hdf5 extra"):
        load(path)
