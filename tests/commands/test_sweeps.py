import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import QUICK_OVERRIDES, metrics_in, run, train_command, wave

TINY = ["data.rows=200", "greedy.max_centers=10", "rippa.epochs=1"]


@pytest.mark.slow
def test_a_failed_job_is_marked_and_the_others_survive(cli, tmp_path):
    result = cli("train", *TINY, "-m", "method=paper", "rippa.folds=999,4", f"hydra.sweep.dir={tmp_path}")
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert summary.job.tolist() == ["0_rippa.folds=999", "1_rippa.folds=4"]
    assert summary.status[0].startswith("failed: rippa.folds must be") and summary.status[1] == "ok"
    assert summary["test/nmse"][1] == pytest.approx(metrics_in(tmp_path / summary.job[1])["test/nmse"])
    assert (tmp_path / "summary.png").read_bytes().startswith(b"\x89PNG")
    assert result.code == 1 and "1 of the sweep's jobs failed" in result.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "seeds"), [(["sweep=joblib"], "0,1"), (["sweep=slurm", "hydra/launcher=submitit_local"], "0")]
)
def test_launchers(preset, seeds, tmp_path):
    result = run(
        train_command("-m", *TINY, "method=paper", *preset, f"seed={seeds}", f"hydra.sweep.dir={tmp_path}")
    )
    assert result.returncode == 0, result.stderr
    assert pd.read_csv(tmp_path / "summary.csv").status.tolist() == ["ok"] * len(seeds.split(","))


@pytest.mark.slow
def test_optuna_minimizes_the_validation_error(cli, tmp_path):
    result = cli(
        "train",
        *TINY,
        "method=paper",
        "sweep=optuna",
        "hydra.sweeper.n_trials=2",
        f"hydra.sweep.dir={tmp_path}",
    )
    best = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())["best_value"]
    assert (result.code, best) == (0, pytest.approx(pd.read_csv(tmp_path / "summary.csv")["val/nmse"].min()))


def experiment(cli, folder, name, *overrides):
    result = cli("train", f"experiment={name}", *overrides, f"hydra.sweep.dir={folder}")
    assert result.code == 0, result.err
    assert list(folder.glob(f"{name}_*.png"))
    return [
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in (folder / f"{name}.md").read_text().splitlines()[2:]
    ]


@pytest.mark.slow
def test_the_functions_experiment(cli, tmp_path):
    (row,) = experiment(cli, tmp_path, "functions", *TINY, "data=f5", "variant=learned,shape_9")
    learned, fixed = (
        f"{metrics_in(folder)['test/mse']:.3g}" for folder in sorted(tmp_path.glob("*variant*"))
    )
    assert (row[0], row[1], row[5], row[6]) == ("f5", learned, "10", fixed)


@pytest.mark.slow
def test_the_datasets_experiment_reads_bmdal_s_folders(cli, tmp_path):
    (tmp_path / "ct").mkdir()
    for name, values in zip("Xy", wave(200), strict=True):
        np.save(tmp_path / f"ct/{name}.npy", values.reshape(200, -1).astype(np.float32))
    overrides = [
        "data=bmdal_ct",
        f"data_root={tmp_path}",
        "seed=0",
        "variant=learned,auto_28",
        "greedy.max_centers=17",
    ]
    learned, _, auto = experiment(cli, tmp_path / "sweep", "datasets", *overrides, *QUICK_OVERRIDES[:2])
    expected = [
        f"{metrics_in(folder)['test/nmse']:.3g}" for folder in sorted(tmp_path.glob("sweep/*variant*"))
    ]
    assert [learned[3], auto[3]] == expected


@pytest.mark.slow
def test_the_stability_experiment(cli, tmp_path):
    rows = experiment(cli, tmp_path, "stability", *TINY, "data=f5", "rippa.folds=64,4", "seed=0")
    assert [row[1] for row in rows] == ["64 folds", "4 folds", "identity"]
    first_angles = [float(row[3].split()[0]) for row in rows]
    assert first_angles[0] < 1e-6 < first_angles[1] < first_angles[2]
