"""Every stage under a stand-in for a GPU, against the same run on the CPU."""

import numpy as np
import pandas as pd
import pytest
from stand_in_device import stand_in_device

BRIEF = [
    *(f"{stage}.{key}" for stage in ("rippa", "refine") for key in ("epochs=1", "steps_per_epoch=2")),
    *("refine.passes=1", "rippa.batch_size=16", "greedy.max_centers=8", "logger=none", "data=table"),
]
MANY = ["few_rows.enabled=false", "blocks.candidates=32"]
RUNS = {
    "paper": ["method=paper", "data.target=y", "init_from={earlier}"],
    "many rows": [*MANY, "data.target=[y,z]", "pilot.min_inputs=1", "pilot.steps=2", "data.weight=w"],
    "few rows": ["data.target=y", "data.group=level", "greedy.max_centers=60"],
    "gradients and a base": [
        *MANY,
        "data.target=y",
        "data.gradients=d{{target}}/d{{input}}",
        "refine.widths=false",
        "base_model={earlier}",
    ],
}


def table(with_gradients):
    a, b, w = np.random.default_rng(0).uniform(1, 2, (3, 60))
    level = np.arange(60) % 6
    z = np.where(np.arange(60) < 5, np.nan, np.exp(3 * b + a))
    columns = {"a": a, "b": b, "w": w, "level": level, "z": z, "y": np.sin(3 * a) + b * level}
    return pd.DataFrame(columns | ({"dy/da": 3 * np.cos(3 * a), "dy/db": level} if with_gradients else {}))


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_run_on_the_device_matches_the_cpu(name, cli, tmp_path, monkeypatch):
    def metrics(folder, *overrides):
        done = cli(
            "train", *BRIEF, f"data.path={tmp_path / 'runs.csv'}", *overrides, f"hydra.run.dir={folder}"
        )
        assert done.code == 0, done.err
        return reported.pop().metrics

    reported, earlier = [], tmp_path / "earlier"
    monkeypatch.setattr("vkoga2l.jobs.execution.write_results", lambda found, *_: reported.append(found))
    monkeypatch.setattr("vkoga2l.fitting.strategies.gradients.likelihood._ITERATIONS", 2)
    table("gradients" in name).to_csv(tmp_path / "runs.csv", index=False)
    overrides = [own.format(earlier=earlier) for own in RUNS[name]]
    if "earlier" in RUNS[name][-1]:
        metrics(earlier, *overrides[:-1], "greedy.max_centers=4")
    expected = metrics(tmp_path / "cpu", *overrides)
    with stand_in_device() as counts:
        found = metrics(tmp_path / "device", *overrides)
    assert counts.operations["mm"] > 0
    for metric in ("centers", "val/nmse", "test/nmse", "test/log_likelihood"):
        assert found[metric] == pytest.approx(expected[metric], rel=1e-2)
