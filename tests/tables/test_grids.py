"""HDF5 and NetCDF files whose axes have dimension scales."""

from itertools import product

import numpy as np
import pytest
from table_fixtures import cells

from vkoga2l.errors import InputError

h5py = pytest.importorskip("h5py")

SPEED, PITCH = np.array([1.0, 2, 3]), np.array([10.0, 20])
RUNS = np.random.default_rng(0).random((12, 2))


def put(file, name, values, *scales):
    file[name] = values
    for axis, scale in zip(file[name].dims, scales, strict=True):
        file[scale].make_scale()
        axis.attach_scale(file[scale])


@pytest.fixture
def sweep(tmp_path):
    with h5py.File(path := tmp_path / "sweep.nc", "w") as file:
        file["speed"], file["pitch"], file["wall"] = SPEED, PITCH, ["flat", "ribbed"]
        put(file, "power", SPEED[:, None] + PITCH, "speed", "pitch")
        put(file, "torque", PITCH[:, None] * SPEED, "pitch", "speed")
        put(file, "mach", SPEED / 4, "speed")
        put(file, "loss", (SPEED[:, None] + PITCH)[..., None] * [1, -1], "speed", "pitch", "wall")
    return path


def rows(path, wanted, names):
    found = cells(path, wanted)
    return sorted(zip(*(found[name] for name in names), strict=True))


@pytest.mark.parametrize("wanted", [["power"], ["Torque"], ["speed", "pitch"]])
def test_a_grid_gives_a_row_for_each_point(sweep, wanted):
    expected = [(s, p, s / 4, s + p, s * p) for s, p in product(SPEED, PITCH)]
    assert rows(sweep, wanted, ["speed", "pitch", "mach", "power", "torque"]) == expected


def test_a_grid_may_have_three_axes_and_one_of_text(sweep):
    walls = {"flat": 1, "ribbed": -1}
    expected = [(s, p, wall, (s + p) * walls[wall]) for s, p, wall in product(SPEED, PITCH, walls)]
    assert rows(sweep, ["loss"], ["speed", "pitch", "wall", "loss"]) == expected


def test_a_matrix_can_still_be_read_by_its_columns(sweep):
    assert rows(sweep, ["power2"], ["speed", "power1", "power2"]) == [(s, s + 10, s + 20) for s in SPEED]


def test_an_axis_without_values_is_refused(sweep):
    with h5py.File(sweep, "a") as file:
        file["pitch"].attrs["NAME"] = np.bytes_("This is a netCDF dimension but not a netCDF variable.  2")
    with pytest.raises(InputError, match=r"grid over 'speed', 'pitch', but no variable .* of 'pitch'"):
        cells(sweep, ["power"])


def test_a_matrix_without_scales_is_refused_as_a_target(tmp_path):
    np.savez(path := tmp_path / "sweep.npz", speed=SPEED, pitch=PITCH, power=SPEED[:, None] + PITCH)
    with pytest.raises(InputError, match=r"'power' of .* is a matrix of shape \(3, 2\)"):
        cells(path, ["power"])


def test_scales_of_text_name_the_columns_of_a_matrix(load, tmp_path):
    with h5py.File(path := tmp_path / "results.h5", "w") as file:
        for number in range(20):
            file[f"methods/increment:{number}/moments"] = np.arange(4.0)
        for group in ("interfaces", "models"):
            ids, inputs, results = (f"_scales/{group}/{name}" for name in ("evaluation_ids", "v", "r"))
            file[ids], file[inputs], file[results] = np.arange(1, 13), ["width", "height"], ["stress"]
            put(file, f"{group}/properties/active_set_vector", np.ones((12, 1), int), ids, results)
            put(file, f"{group}/responses/functions", RUNS.sum(1, keepdims=True), ids, results)
            put(file, f"{group}/variables/continuous", RUNS, ids, inputs)
    data = load(path, target="stress")
    assert data.schema.feature_names == ["width", "height"]
    assert (data.x.tolist(), data.y[:, 0].tolist()) == (RUNS.tolist(), RUNS.sum(1).tolist())
    assert cells(path, ["width", "height"])["height"] == RUNS[:, 1].tolist()
    with pytest.raises(InputError, match="the nearest names are 'stress'"):
        load(path, target="stres")
