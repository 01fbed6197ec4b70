"""Repeated rows as counts."""

import numpy as np
import polars as pl
import pytest

from vkoga2l.data.dataset import RowRules, from_arrays

COUNT = RowRules(copies="count", partial_targets=True)


def trials(loads=21, each=60):
    load = np.linspace(0, 1, loads).repeat(each)
    cracked = np.random.default_rng(0).random(len(load)) < 0.2 + 0.6 * load**2
    return pl.DataFrame({"load": load, "y": cracked.astype(int)})


@pytest.mark.parametrize("times", [2, 3])
@pytest.mark.parametrize("settings", [{}, {"weight": "w"}, {"group": "g"}, {"max_train_rows": 9}])
def test_a_repeated_file_gives_the_same_rows_with_equal_counts(load, settings, times):
    w, y = np.random.default_rng(0).random((2, 30))
    names = [f"r{n}" for n in range(30)]
    frame = pl.DataFrame({"id": names, "a": np.arange(30) % 7, "w": w, "g": np.arange(30) // 3, "y": y})
    once, repeated = (
        load(
            pl.concat([frame] * n).write_csv(), rules=COUNT, test_fraction=0.2, inputs=["id", "a"], **settings
        )
        for n in (1, times)
    )
    assert once.schema == repeated.schema
    for part in ("x", "y", "x_test", "y_test", "weights", "groups", "row_numbers", "test_row_numbers"):
        np.testing.assert_array_equal(getattr(once, part), getattr(repeated, part))
    assert once.counts is None and once.test_counts is None
    assert repeated.counts.tolist() == [times] * len(once.x)
    assert repeated.test_counts.tolist() == [times] * len(once.x_test)
    assert "rows.copies=once" in " ".join(repeated.notices)


@pytest.mark.parametrize("settings", [{}, {"max_train_rows": 11}])
def test_all_trials_at_a_load_stay_on_one_side(load, settings):
    frame = trials()
    data = load(frame.write_csv(), rules=COUNT, test_fraction=0.2, **settings)
    assert (len(data.x), len(data.x_test), data.groups) == (10 if settings else 34, 8, None)
    for x, y, counts in ((data.x, data.y, data.counts), (data.x_test, data.y_test, data.test_counts)):
        assert counts.dtype == np.float64
        for value in np.unique(x):
            here = x[:, 0] == value
            assert counts[here].sum() == 60
            assert counts[here] @ y[here, 0] == frame.filter(load=value)["y"].sum()


@pytest.mark.parametrize("frame", [trials(2), trials(5).with_columns(load="m" + pl.col("load").cast(str))])
def test_too_few_inputs_and_whole_categories_are_not_set_aside(load, frame):
    data = load(frame.write_csv(), rules=COUNT, test_fraction=0.2)
    assert (data.counts.sum(), len(data.x_test), len(data.test_counts)) == (len(frame), 0, 0)
    assert "too few to set one aside" in " ".join(data.notices)


def test_copies_in_different_designs_go_with_the_first(load):
    text = "g,a,y\n" + "".join(f"{g},0,0\n{g},{g},1\n" for g in range(1, 6))
    data = load(text, rules=COUNT, group="g", test_fraction=0.4)
    assert sorted([*data.counts, *data.test_counts]) == [1, 1, 1, 1, 1, 5]
    assert "copies lie in different designs" in " ".join(data.notices)


def test_a_test_file_keeps_its_copies(load, save):
    text = "a,y\n1,1\n1,1\n2,2\n"
    data = load(text, rules=COUNT, test_path=save(text, "test.csv"))
    assert (data.counts.tolist(), len(data.x_test), data.test_counts) == ([2, 1], 3, None)


def test_copies_share_their_mean_weight_and_gradient():
    x, slopes = np.array([[1.0], [1], [1], [1], [2], [3]]), np.array([[np.nan], [2], [4], [9], [5], [np.inf]])
    data = from_arrays(x, x[:, 0], None, COUNT, weights=[1, 2, 6, 0, 4, 5], jacobian=slopes)
    assert (data.counts.tolist(), data.weights.tolist()) == ([3, 1, 1], [3, 4, 5])
    np.testing.assert_array_equal(data.jacobian[:, 0, 0], [3, 5, np.nan])
