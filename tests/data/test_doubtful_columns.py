"""The list of inputs, and the warnings on other results, row counters and penalties."""

import numpy as np
import polars as pl
import pytest

from vkoga2l.data.dataset import from_arrays
from vkoga2l.data.structure import find_structure

A, B, C, NOISE = np.random.default_rng(0).random((4, 120))
ROW = np.arange(120)
STRESS = 50 + 40 * A * np.sin(3 * B) + 10 * C + 4 * NOISE
START = np.datetime64("2025-03-01", "ms") + (1e5 * NOISE).cumsum().astype(int)
DAYS = np.datetime64("2025-03-01") + ROW
GRID = np.indices((12, 5, 2)).reshape(3, -1)


def csv(**columns):
    return pl.DataFrame(columns).write_csv()


def test_the_inputs_are_listed_and_many_are_counted(load):
    assert load(csv(a=A, b=B, y=C)).notices == ["Used 2 inputs: 'a', 'b'."]
    (notice,) = load(csv(**{f"x{n}": np.roll(A, n) for n in range(45)}, y=C)).notices
    assert notice.startswith("Used 45 inputs: 'x0', ") and notice.endswith("'x19' and 25 more.")


@pytest.mark.parametrize("result", [250 / STRESS, np.round(STRESS, 1), np.exp(STRESS / 3)])
def test_another_result_is_pointed_out_and_kept(load, result):
    text = csv(a=A, b=B, c=C, factor=result, mass=2 + A * C, y=STRESS)
    data = load(text, test_fraction=0.2, drop="mass")
    (warning,) = data.warnings
    assert "'factor' alone gives 'y'" in warning and "'data.drop=[mass,factor]'" in warning
    assert warning in data.notices and data.schema.feature_names == ["a", "b", "c", "factor"]
    assert not load(text, drop="factor").warnings and not load(text, inputs=["a", "b", "factor"]).warnings


def test_another_result_among_arrays_with_many_targets():
    y = np.random.default_rng(1).random((120, 300))
    y[:, 7], y[:, 8] = STRESS, 0
    (warning,) = from_arrays(np.c_[A, B, C, 1 / STRESS], y).warnings
    assert "'x4' alone gives 'y8'" in warning and "leave 'x4' out of X" in warning


@pytest.mark.parametrize(
    ("columns", "order", "dropped"),
    [
        ({"number": ROW, "began": START, "ended": START + (3e5 * C).astype(int)}, ROW, "number,began,ended"),
        ({"Trial": ROW + 500, "start_time": START.astype(int)}, STRESS.argsort(), "Trial,start_time"),
        ({"k": ROW + 1}, ROW, "k"),
        ({"began": START}, ROW, "began"),
    ],
)
def test_row_counters_and_their_times_are_pointed_out_and_kept(load, columns, order, dropped):
    frame = pl.DataFrame(columns | {"a": A, "b": B, "y": STRESS})[order]
    data = load(frame.write_csv(), test_fraction=0.2)
    (warning,) = data.warnings
    assert f"'data.drop=[{dropped}]'" in warning and len(data.schema.inputs) == len(columns) + 2
    (warning,) = from_arrays(frame.drop("y"), frame["y"]).warnings
    assert f"'{[*columns][-1]}' out of X" in warning


@pytest.mark.parametrize(("penalty", "count"), [(100, 44), (10, 90), (-5, 12), (0, 30)])
def test_a_penalty_is_pointed_out_and_kept(load, penalty, count):
    y = np.where((A + B).argsort().argsort() < count, penalty, 8 * (penalty == 0) + 1 + C**2)
    data = load(csv(a=A, b=B, c=C, y=y), missing_values=["no mesh"])
    assert f"""'data.missing_values=["no mesh",{penalty}]'""" in data.notices[-1]
    assert (data.y == penalty).sum() == count
    assert f'"data.missing_values": [{penalty}]' in from_arrays(np.c_[A, B, C], y).warnings[0]


QUIET = {
    "sweep": {"n": ROW, "y": np.sqrt(ROW)},
    "noisy sweep beside a constant": {"n": ROW, "b": 0 * ROW, "y": NOISE},
    "sweep with derived inputs": {"n": ROW, "b": np.sin(ROW / 40), "y": np.sqrt(ROW)},
    "sweep beside a random input": {"n": ROW, "a": A, "y": np.sin(ROW / 9) + A},
    "steps": {"time_s": ROW, "a": A, "y": A + NOISE},
    "daily series": {"day": DAYS, "a": A, "y": A + NOISE},
    "uneven series": {"when": START, "season": np.sin(ROW / 40), "y": np.cos(ROW / 30)},
    "factorial": {"a": GRID[0], "b": GRID[1], "c": GRID[2], "y": 3.0 * GRID[0]},
    "linear in one input": {"a": A, "b": B, "c": C, "y": 3 * A + 1},
    "radius and area": {"radius": A, "area": A**2, "b": B, "y": A**3},
    "mixture": {"a": A / (A + B + C), "b": B / (A + B + C), "c": C / (A + B + C), "y": A / (A + B + C)},
    "floor at zero": {"a": A, "b": B, "y": np.maximum(0, A + B - 1.1)},
    "counts": {"a": A, "b": B, "y": np.random.default_rng(0).poisson(20 * A**4)},
    "two clusters": {"a": A, "b": B, "y": np.where(A < 0.3, 50 + (B < 0.5), C)},
    "pass or fail": {"a": A, "b": B, "y": 100 * (A > 0.5)},
}


@pytest.mark.parametrize("name", QUIET)
@pytest.mark.parametrize("rows", [25, 120])
def test_ordinary_tables_get_no_warning(name, rows):
    frame = pl.DataFrame(QUIET[name]).head(rows)
    assert from_arrays(frame.drop("y"), frame["y"]).warnings == []


def test_rows_are_skipped_for_their_gap_and_not_for_the_category_that_it_hides(load):
    kind = np.where(B < 0.5, "pin", "fin")
    data = load(csv(kind=kind, gap=np.where(B < 0.5, np.nan, A), y=C), test_fraction=0.2)
    skipped = [notice for notice in data.notices if notice.startswith("Skipped")]
    assert len(skipped) == 2
    assert all("missing value in 'gap'" in notice and "unseen" not in notice for notice in skipped)


def one_at_a_time(**counter):
    x = np.vstack([np.zeros((1, 3)), np.kron(np.eye(3), np.c_[[-1, -0.5, 0.25, 0.5, 1]])])
    return pl.DataFrame(counter | dict(zip("pqr", x.T, strict=True)) | {"y": np.exp(x.sum(1))})


@pytest.mark.parametrize("name", ["%eval_id", "Run No.", "trial", "point_id"])
@pytest.mark.parametrize("order", [ROW[:16], A[:16].argsort()])
def test_a_counter_does_not_hide_that_inputs_vary_one_at_a_time(load, name, order):
    data = load(one_at_a_time(**{name: ROW[1:17]})[order].write_csv())
    assert data.schema.feature_names == ["p", "q", "r"]
    assert any(notice.startswith(f"Left out '{name}', which numbers the runs") for notice in data.notices)
    assert find_structure(data.x, data.schema, None).baseline.tolist() == [0, 0, 0]


def test_a_run_number_is_left_out_unless_it_is_asked_for_or_needed(load):
    text = csv(eval_id=ROW, a=A, y=STRESS)
    assert load(text).schema.feature_names == ["a"]
    assert load(text, inputs=["eval_id", "a"]).schema.feature_names == ["eval_id", "a"]
    assert load(text, drop="a").schema.feature_names == ["eval_id"]
    assert load(csv(run_id=ROW // 4, a=A, y=STRESS)).schema.feature_names == ["run_id", "a"]
    # An inner diameter.
    assert load(csv(ID=ROW + 20, a=A, y=STRESS)).schema.feature_names == ["ID", "a"]


def test_a_run_number_may_start_again_in_each_file(load, tmp_path):
    for part in (0, 1):
        (tmp_path / f"{part}.csv").write_text(csv(eval_id=ROW[:60], a=A[part::2], y=STRESS[part::2]))
    assert load(tmp_path / "*.csv").schema.feature_names == ["a"]
