import io

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

RANGES = ["span=8:12", "load=1e3:1e6:log", "ribs=2:6:int", "material=steel,alu", "day=2024-01-01:2024-01-10"]


def table(result):
    assert result.code == 0, result.err
    return pd.read_csv(io.StringIO(result.out))


def test_a_design_is_seeded_and_even_in_every_input(cli):
    rows = table(cli("design", RANGES[0], "-n", 20, *RANGES[1:], "mach=0.8"))
    assert sorted(((rows.span - 8) * 5).astype(int)) == list(range(20))
    assert sorted(((np.log10(rows.load) - 3) * 20 / 3).astype(int)) == list(range(20))
    assert rows.ribs.value_counts().to_dict() == dict.fromkeys(range(2, 7), 4)
    assert rows.material.value_counts().to_dict() == {"steel": 10, "alu": 10}
    assert rows.day.value_counts().to_dict() == {f"2024-01-{day:02}": 2 for day in range(1, 11)}
    assert set(rows.mach) == {0.8}
    once, again, other = (cli("design", "-n", 3, "a=0:1", "--seed", seed).out for seed in (0, 0, 1))
    assert once == again != other


def test_an_extension_fills_the_gaps(cli, tmp_path):
    old = np.random.default_rng(0).random((20, 2)) * [0.5, 1]
    pd.DataFrame(old, columns=["a", "b"]).assign(y=1).to_csv(tmp_path / "old.csv", index=False)
    new = table(cli("design", "-n", 20, "a=0:1", "b=0:1", "--extend", tmp_path / "old.csv"))
    assert (new.a > 0.5).sum() >= 17
    random = [qmc.discrepancy(rows) for rows in np.random.default_rng(0).random((50, 40, 2))]
    assert qmc.discrepancy(np.vstack([old, new])) < np.median(random) / 2


def test_no_row_comes_twice(cli):
    result = cli("design", "-n", 9, "a=1:3:int", "b=x,y")
    assert len(table(result)) == len(table(result).drop_duplicates()) == 6
    assert "only 6 new rows" in result.err


@pytest.mark.parametrize(
    "words",
    ["a", "a=2:1", "a=0:1:log", "a=0:inf", "a=1:2:3", "a=.2:.4:int", "a=x,,y", "a=0:1 a=0:2", "a=0:1 -n 0"],
)
def test_a_bad_range_is_refused_in_one_line(cli, words):
    result = cli("design", "-n", 4, *words.split())
    assert (result.code, result.out, result.err.count("\n")) == (1, "", 1)
