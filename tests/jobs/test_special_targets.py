"""What a run says of targets that are constant to rounding, or have a fixed sum."""

import numpy as np
import polars as pl
import pytest
from helpers import metrics_in

from vkoga2l.commands.main import main
from vkoga2l.fitting.preparation.input_rules import target_sum_notices

A, B, NOISE = np.random.default_rng(0).random((3, 40))
SHARES = np.exp(4 * np.c_[A, B, 1 - A * B])
SHARES /= SHARES.sum(1, keepdims=True)


@pytest.fixture
def train(tmp_path, capsys):
    """Train on the inputs a and b and these targets, and give the metrics and all that was printed."""

    def run(targets, *overrides):
        pl.DataFrame({"a": A, "b": B} | targets).write_csv(path := tmp_path / "runs.csv")
        data = ["data=table", f"data.path={path}", f"data.target=[{','.join(targets)}]"]
        main(["train", *data, f"hydra.run.dir={tmp_path / 'out'}", *overrides])
        return metrics_in(tmp_path / "out"), "".join(capsys.readouterr())

    return run


@pytest.mark.slow
def test_a_target_that_is_constant_to_rounding_stays_out_of_the_errors(train):
    metrics, said = train({"y": A + B**2, "end": 2.5 + 1e-9 * NOISE})
    assert "good enough to stand in for new runs of y and end." in said and "Graded 'end' as constant" in said
    assert metrics["val/nmse"] == metrics["val/nmse/y"] < 1e-4
    assert metrics["test/r2"] == metrics["test/r2/y"] > 0.999


@pytest.mark.slow
def test_a_curve_may_end_at_zero(train):
    curve = {f"V{k}": (1 + A) * (1 - (k / 30) ** (2 + B)) for k in range(30)} | {"V30": 1e-9 * (NOISE - 0.5)}
    metrics, said = train(curve)
    assert "new runs of all 31 targets." in said and metrics["val/nmse"] < 1e-4


@pytest.mark.slow
def test_a_small_response_and_small_noise_are_no_constants(train):
    metrics, said = train({"offset": 1e9 + A + B**2, "tiny": 1e-12 * NOISE})
    assert "as constant" not in said and "not good enough for tiny." in said
    assert 0 < metrics["val/nmse/offset"] < 1e-4


def test_a_constant_that_the_test_rows_contradict_is_not_good_enough(train, tmp_path):
    pl.DataFrame({"a": B, "b": A, "end": np.full(40, 3.0)}).write_csv(tmp_path / "test.csv")
    metrics, said = train({"end": 2.5 + 1e-9 * NOISE}, f"data.test_path={tmp_path / 'test.csv'}")
    assert "not good enough for end." in said and metrics["test/nmse"] > 1


@pytest.mark.slow
def test_shares_get_a_notice(train):
    _, said = train(dict(zip(("gas", "liquid", "solid"), SHARES.round(6).T, strict=True)))
    assert "The targets keep gas + liquid + solid = 1, but their predictions miss that sum" in said


def test_only_a_sum_that_the_predictions_miss_gets_a_notice():
    y = np.c_[NOISE, (100 * SHARES).round(3)]
    (notice,) = target_sum_notices(y, y + 0.5, "mpqr")
    assert "keep p + q + r = 100, but their predictions miss that sum by up to 1.5 " in notice
    assert not target_sum_notices(y, y + np.array([1, 1, -1, 0]), "mpqr")
    assert not target_sum_notices(y[:, :3], y[:, :3] + 0.5, "mpq")
    assert not target_sum_notices(np.c_[A, 3 * A], np.c_[A, B], "pq")
