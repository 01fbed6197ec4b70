"""MATLAB and HDF5 files, which hold much besides the table."""

import struct
import sys

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array
from table_fixtures import cells

from vkoga2l.errors import InputError
from vkoga2l.tables.table import ReadOptions, read_table

X = np.arange(12.0).reshape(4, 3)


def notices(path, wanted=()):
    return " ".join(read_table(path, ReadOptions(), wanted).notices)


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


def test_an_empty_field_of_a_struct_array_is_missing(tmp_path):
    runs = np.array([(1.0, "p", 5.0), (np.zeros((0, 0)), "", 6.0)], dtype=[(name, "O") for name in "awy"])
    savemat(tmp_path / "t.mat", {"runs": runs})
    assert cells(tmp_path / "t.mat") == {"a": [1, None], "w": ["p", None], "y": [5, 6]}


def test_a_sparse_column_is_read_and_the_rest_is_named(tmp_path):
    ragged = np.array([np.ones(2), np.ones(3), 1.0], dtype=object)
    others = {"n": 3, "ragged": ragged, "z": np.ones(3) * 1j, "K": csc_array((10**5, 10**5))}
    savemat(path := tmp_path / "t.mat", {"a": csc_array([[0.0], [2], [0]]), "y": [1, 2, 3], **others})
    assert cells(path) == {"a": [0, 2, 0], "y": [1, 2, 3]}
    assert all(repr(name) in notices(path) for name in others)
    with pytest.raises(InputError, match="cannot use 'ragged'"):
        cells(path, ["ragged"])


@pytest.mark.parametrize("mesh", [np.ones(9), np.ones((9, 3))])
@pytest.mark.parametrize("name", ["t.mat", "t.npz"])
def test_the_arrays_as_long_as_the_target_are_the_table(load, tmp_path, name, mesh):
    arrays = {"a": X[:, 0], "b": X[:, 1], "y": X[:, 2]} | dict.fromkeys(["X", "u", "v", "w"], mesh)
    path = tmp_path / name
    savemat(path, arrays) if name == "t.mat" else np.savez(path, **arrays)
    assert cells(path, ["y"]) == dict(zip("aby", X.T.tolist(), strict=True))
    assert "Ignored 'X', 'u', 'v', 'w'" in notices(path, ["y"])
    assert load(path).schema.feature_names == ["a", "b"]


def matlab_object(name, kind):
    """A variable as MATLAB stores a string or a table: three texts and a matrix of references."""

    def element(code, body):
        return struct.pack("<II", code, len(body)) + body + bytes(-len(body) % 8)

    def flags(array_class):
        return element(6, struct.pack("<II", array_class, 0))

    references = flags(13) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"") + element(6, bytes(24))
    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, flags(17) + texts + element(14, references))


def test_matlab_objects_are_named_beside_plain_arrays(save):
    savemat(path := save(b"", "t.mat"), {"a": [1, 2], "y": [3, 4]})
    plain, objects = path.read_bytes(), matlab_object("label", "string") + matlab_object("T", "table")
    assert cells(save(plain + objects, "t.mat")) == {"a": [1, 2], "y": [3, 4]}
    assert "Ignored 'label', 'T'" in notices(path)
    with pytest.raises(InputError, match=r"no arrays.*'label', 'T'.*CSV"):
        cells(save(plain[:128] + objects, "t.mat"))


def test_matlab_7_3_text_cells_and_sparse_columns(tmp_path):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "t.mat"
    with h5py.File(path, "w") as file:

        def put(name, values, kind, **attributes):
            item = file.create_dataset(name, data=np.array(values).T)
            item.attrs.update(MATLAB_class=np.bytes_(kind), **attributes)
            return item.ref

        def text(*rows):
            return np.array([[ord(char) for char in row] for row in rows], dtype=np.uint16)

        put("code", text("ab", "cé"), "char")
        walls = [put("#refs#/a", text("flat"), "char"), put("#refs#/b", text("ribbed"), "char")]
        put("wall", np.array([walls], dtype=h5py.ref_dtype), "cell")
        gaps = [put("#refs#/c", [[1.5]], "double"), put("#refs#/d", [0, 0], "double", MATLAB_empty=1)]
        file.create_group("runs").attrs["MATLAB_class"] = np.bytes_("struct")
        file["runs"].create_dataset("y", data=np.array([gaps], dtype=h5py.ref_dtype))
        put("when", [[7, 7]], "datetime", MATLAB_object_decode=3)
        file["s/data"], file["s/ir"], file["s/jc"] = [4.0], [1], [0, 1]
        file["s"].attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=2)
    assert cells(path) == {"code": ["ab", "cé"], "y": [1.5, None], "s": [0, 4], "wall": ["flat", "ribbed"]}
    assert "Ignored 'when' of" in notices(path)


def test_packed_values_are_unpacked_and_fill_values_are_missing(tmp_path):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "t.nc"
    with h5py.File(path, "w") as file:
        file["a"], file["y"] = np.int16([2, -32767, 30000]), np.float32([1, 2, 1e20])
        file["a"].attrs.update(scale_factor=[0.5], add_offset=[100.0], _FillValue=np.int16([-32767]))
        file["y"].attrs["missing_value"] = 1e20
        file["run"] = np.zeros(3)
        file["run"].attrs["NAME"] = np.bytes_("This is a netCDF dimension but not a netCDF variable.  3")
        file["far"] = h5py.ExternalLink("other.h5", "/far")
    assert cells(path) == {"a": [101, None, 15100], "y": [1, 2, None]}
    assert "Ignored 'far' of" in notices(path)
