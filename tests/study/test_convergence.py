"""A study's local phase, and what it does about noise."""

import sys
import warnings

import numpy as np
import pytest

from vkoga2l import Study

SQUARE = {"a": (0, 1), "b": (0, 1)}
NOISY_SOLVER = """
import csv, random, sys
a, b = map(float, next(csv.DictReader(open(sys.argv[1]))).values())
noise = random.Random(f"{a},{b}").gauss(0, 0.3)
open(sys.argv[2], "w").write(f"loss\\n{1 + 4 * (a - 0.3) ** 2 + 4 * (b - 0.6) ** 2 + noise}\\n")
"""


def bowl(rows):
    return 1 + 4 * (rows["a"] - 0.3) ** 2 + 4 * (rows["b"] - 0.6) ** 2


def looped(study, function, counts):
    for count in counts:
        rows = study.ask(count)
        study.tell(rows | {"y": function(rows)})
    return study


@pytest.mark.slow
def test_it_reaches_the_floor_of_a_narrow_valley_with_a_sharp_bottom():
    def valley(rows):
        along, across = rows["a"] + rows["b"] - 0.9, rows["a"] - rows["b"] + 0.3
        return 5 + np.hypot(along, 100 * across) + (rows["kind"] == "worse")

    study = Study(SQUARE | {"kind": ["better", "worse"]}, "y", minimize="y")
    assert looped(study, valley, [12] + [4] * 9).best["y"] < 5.01
    assert study.recommended is None


def test_a_study_with_an_objective_begins_with_a_latin_hypercube():
    rows = Study({"a": (0, 1), "load": "1e2:1e4:log"}, "y", minimize="y", first_runs=7).ask(7)
    for places in (rows["a"], np.log10(rows["load"]) / 2 - 1):
        assert sorted((7 * places).astype(int)) == list(range(7))


def test_a_few_new_runs_are_conditioned_on_and_need_no_fit(monkeypatch):
    study = looped(Study(SQUARE, "y", minimize="y", first_runs=50), bowl, [50, 1])
    monkeypatch.setattr("vkoga2l.study.run_fit.fit", None)
    study.tell({"a": 0.9, "b": 0.1, "y": 0.01})
    with warnings.catch_warnings(action="error"):
        rows = study.ask(1)
    assert np.hypot(rows["a"] - 0.9, rows["b"] - 0.1) < 0.4


@pytest.mark.parametrize("is_noisy", [True, False], ids=["noisy", "rough but exact"])
def test_a_twin_of_the_best_run_tells_noise_from_roughness(is_noisy):
    generator = np.random.default_rng(0)

    def solver(rows):
        if is_noisy:
            return bowl(rows) + 0.3 * generator.normal(size=len(rows["a"]))
        return bowl(rows) + 0.4 * np.sin(150 * rows["a"] + 230 * rows["b"] ** 2)

    study = looped(Study(SQUARE, "y", minimize="y", first_runs=40), solver, [40])
    best = study.best
    assert study.recommended is not None
    twin, other = (study.ask(1) for _ in range(2))
    assert (twin["a"][0], twin["b"][0]) == pytest.approx((best["a"], best["b"]), abs=2e-5)
    assert abs(other["a"] - best["a"]) + abs(other["b"] - best["b"]) > 1e-3
    study.tell(twin | {"y": solver(twin)})
    assert study.recommended is not None
    looped(study, solver, [1])
    if not is_noisy:
        assert study.recommended is None
        return
    found = study.recommended
    assert study.best["y"] < 0.8 < found.estimate <= found.estimate_at_best
    assert found.run == {name: column[found.index] for name, column in study.runs.items()}


@pytest.mark.slow
def test_the_estimate_is_nearer_the_truth_than_the_lucky_result_and_its_interval_holds():
    misses, holds = [], []
    for seed in range(10):
        study = Study(SQUARE, "y", minimize="y", first_runs=40, seed=seed)
        rows = study.ask(40)
        study.tell(rows | {"y": bowl(rows) + np.random.default_rng(seed).normal(0, 0.3, 40)})
        found = study.recommended
        misses.append([found.estimate_at_best - bowl(study.best), study.best["y"] - bowl(study.best)])
        holds.append(found.interval[0] < bowl(found.run) < found.interval[1])
    of_estimate, of_result = np.abs(misses).mean(0)
    assert of_estimate < of_result / 2 and sum(holds) >= 8


@pytest.mark.slow
def test_a_noisy_study_repeats_designs_when_there_are_no_new_ones():
    generator = np.random.default_rng(1)
    study = Study({"n": range(1, 16)}, "y", minimize="y", first_runs=15)
    looped(
        study,
        lambda rows: (rows["n"] - 6) ** 2 / 20 + generator.normal(0, 0.4, len(rows["n"])),
        [15, 1, 3, 3],
    )
    assert len(study.runs["n"]) == 22 and abs(study.recommended.run["n"] - 6) <= 2


@pytest.mark.slow
def test_the_summary_and_the_report_of_a_noisy_study_name_the_luck(cli, tmp_path):
    (tmp_path / "solver.py").write_text(NOISY_SOLVER)
    (tmp_path / "study.yaml").write_text(
        "inputs: {a: '0:1', b: '0:1'}\ntargets: [loss]\nminimize: loss\n"
        "runs: 24\nfirst_runs: 20\nparallel: 2\n"
        f"solver: {sys.executable} solver.py {{inputs}} {{results}}"
    )
    done = cli("run", tmp_path / "study.yaml", "-o", tmp_path / "out")
    for text in (done.out, (tmp_path / "out/report.html").read_text()):
        assert "partly luck" in text and "estimate the best is run" in text
    estimate = done.out.split("estimate the best is run")[1].split("loss = ")[1].split()[0]
    assert float(estimate) == pytest.approx(1.05, abs=0.3)
