import io

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from vkoga2l.problem.ranges import by_name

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
    ("text", "meant"),
    [
        *((text, "8:12") for text in ("8-12", "8..12", "[8,12]", "(8, 12)", "8 to 12", "8–12", "[8:12]")),
        ("-5--1", "-5:-1"),
        ("1000-2000", "1000:2000"),
        ("1e-3-1e-1:log", "1e-3:1e-1:log"),
        ("2024-01-01..2024-06-30", "2024-01-01:2024-06-30"),
    ],
)
def test_a_range_in_another_notation_is_shown_in_ours(cli, text, meant):
    result = cli("design", "-n", 4, f"x={text}")
    assert result.code == 1 and result.err.endswith(f"write {meant}\n")


@pytest.mark.parametrize(
    "word", ["naca=0012,2412", "naca=0012", "k=a=1,a=2", "age=10-12,13-17", "run=1_1,1_2", "alloy=7075-T6"]
)
def test_categories_are_kept_as_typed(cli, word):
    name, *labels = cli("design", "-n", 2, word).out.split()
    assert f"{name}={','.join(sorted(labels))}" == word


def test_a_name_may_hold_an_equals_sign(cli):
    assert list(table(cli("design", "-n", 2, "p(x=0)=1,2", "T@x=1=0:1"))) == ["p(x=0)", "T@x=1"]
    assert by_name(["T@x=1=5", "k=a=1"], ["T@x=1", "k"]) == {"T@x=1": "5", "k": "a=1"}


@pytest.mark.filterwarnings("error")
def test_a_logarithmic_range_may_span_all_floats(cli):
    rows = table(cli("design", "-n", 20, "x=1e-300:1e300:log", "y=1e-320:1e308:log"))
    assert sorted(((np.log10(rows.x) + 300) / 30).astype(int)) == list(range(20))
    assert sorted(((np.log10(rows.y) + 320) / 31.4).astype(int)) == list(range(20))


def test_a_pattern_is_extended_and_never_overwritten(cli, tmp_path):
    for number in (1, 2):
        (tmp_path / f"{number}.csv").write_text(f"a,y\n{number},0\n")
    command = "design", "-n", 3, "a=1:3:int", "--extend", tmp_path / "*.csv"
    assert table(cli(*command)).a.tolist() == [3]
    assert "would overwrite an input" in cli(*command, "-o", tmp_path / "2.csv").err


@pytest.mark.parametrize(
    "words",
    [
        "a",
        "a=2:1",
        "a=0:1:log",
        "a=0:inf",
        "a=1:2:3",
        "a=.2:.4:int",
        "a=x,,y",
        "a=[x,y]",
        "a=5:log",
        "a=0:1 a=0:2",
        "a=0:1 -n 0",
    ],
)
def test_a_bad_range_is_refused_in_one_line(cli, words):
    result = cli("design", "-n", 4, *words.split())
    assert (result.code, result.out, result.err.count("\n")) == (1, "", 1)
