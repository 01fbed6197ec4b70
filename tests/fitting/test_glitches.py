"""Glitched runs are named and left out, and real features are not."""

import numpy as np
import pytest
from helpers import nmse

from vkoga2l import TwoLayerRegressor
from vkoga2l.data.dataset import from_arrays
from vkoga2l.fitting.preparation.glitches import without_glitches
from vkoga2l.numerics.rows import ALONE
from vkoga2l.settings.loading import settings_for_arrays


def smooth(rows, seed=0):
    x = np.random.default_rng(seed).random((rows, 3))
    return x, np.sin(3 * x[:, 0]) + 2 * (x[:, 1] - 0.4) ** 2 + x[:, 0] * x[:, 2]


def glitches_in(x, y, method="auto", **options):
    found = without_glitches(from_arrays(x, y), settings_for_arrays(method, options)[0], ALONE)[1]
    return [glitch.row - 1 for glitch in found]


def test_glitches_are_named_and_do_not_bend_the_model():
    x, y = smooth(100)
    y[[3, 40, 41, 77, 90]] += 3
    with pytest.warns(UserWarning, match="rows 4, 41, 42, 78, 91:.*rows.glitches=keep"):
        model = TwoLayerRegressor().fit(x, y)
    assert nmse(model, *smooth(500, 1)) < 1e-5


@pytest.mark.parametrize(
    ("rows", "noise", "size"), [(40, 0, 0.7), (100, 0.02, -1), (100, 0, 1e9), (5000, 0.01, 1)]
)
def test_they_are_found_in_tables_of_any_size(rows, noise, size):
    x, y = smooth(rows, 2)
    y += noise * np.random.default_rng(1).normal(size=rows)
    y[[5, rows - 1]] += size
    assert glitches_in(x, y) == [5, rows - 1]
    assert glitches_in(x, y, "paper") == glitches_in(x, y, **{"rows.glitches": "keep"}) == []


def test_a_glitch_in_one_target_leaves_the_others_their_row():
    x, y = smooth(60)
    both = np.column_stack([y, y + 5 * (np.arange(60) == 7)])
    cleaned, _ = without_glitches(from_arrays(x, both), settings_for_arrays("auto", {})[0], ALONE)
    assert np.argwhere(np.isnan(cleaned.y)).tolist() == [[7, 1]]


FEATURES = {
    "a narrow peak": lambda x, y, draw: y + 3 * np.exp(-((x[:, :2] - x[0, :2]) ** 2).sum(1) / 0.06**2),
    "a resonance": lambda x, y, draw: y + 0.03 / np.hypot(x[:, 0] - 0.5, 0.01),
    "a jump": lambda x, y, draw: y + 2 * (x[:, 0] + x[:, 1] > 1.5),
    "uneven noise": lambda x, y, draw: y + x[:, 0] ** 4 * draw.normal(size=len(y)),
    "heavy tails": lambda x, y, draw: y + 0.1 * draw.standard_t(4, size=len(y)),
    "rare events": lambda x, y, draw: 1.0 * (draw.random(len(y)) < 0.03),
}


@pytest.mark.parametrize("name", FEATURES)
def test_a_real_feature_is_no_glitch(name):
    for seed in range(3):
        x, y = smooth(150, seed)
        assert glitches_in(x, FEATURES[name](x, y, np.random.default_rng(seed + 9))) == []


def test_the_command_names_the_row_of_the_file(cli, tmp_path):
    x, y = smooth(50)
    y[0] = 9
    np.savetxt(tmp_path / "runs.csv", np.column_stack([x, y]), delimiter=",", header="a,b,c,y", comments="")
    overrides = "data=table", f"data.path={tmp_path}/runs.csv", "data.target=y", "data.test_fraction=0"
    result = cli("train", *overrides, "logger=none", f"hydra.run.dir={tmp_path}/m")
    assert result.code == 0 and "as glitched, in row 2:" in result.err
