import shutil

import pytest
from helpers import FIXTURES

from vkoga2l.jobs.overwriting import check_run_folder

TINY = ["data.rows=30", "method=paper", "greedy.max_centers=5", "rippa.epochs=0", "rippa.batch_size=8"]
TABLE = "a,y\n" + "".join(f"{n % 7 + n / 50},{n * n}\n" for n in range(30))


def refusal(cli, folder, *arguments):
    """The one line that a command fails with, having changed no file."""

    def contents():
        return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    before, result = contents(), cli("train", *arguments)
    assert (result.code, result.err.count("\n"), contents()) == (1, 1, before), result.err
    return result.err


def place(path, text="mine: 1\n"):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    return path


@pytest.mark.parametrize(
    "name",
    [
        "config.yaml",
        "model.safetensors",
        "report.html",
        "checkpoints/rippa.ckpt",
        "metrics.csv",
        "hparams.yaml",
    ],
)
def test_a_run_replaces_no_file_of_the_user_s(name, cli, tmp_path):
    path = place(tmp_path / name)
    message = refusal(cli, tmp_path, *TINY, "logger=csv", f"hydra.run.dir={tmp_path}")
    assert f"{path}, which no run wrote" in message


@pytest.mark.parametrize("name", ["summary.csv", "summary.png", "multirun.yaml", "1_seed=1/job.json"])
def test_a_sweep_replaces_no_file_of_the_user_s(name, cli, tmp_path):
    path = place(tmp_path / name)
    message = refusal(cli, tmp_path, "-m", *TINY, "seed=0,1", f"hydra.sweep.dir={tmp_path}")
    assert f"{path}, which no sweep wrote" in message


@pytest.mark.parametrize("key", ["data.path", "data.test_path", "data.join", "init_from", "base_model"])
def test_a_run_never_replaces_its_input(key, cli, tmp_path):
    run = shutil.copytree(FIXTURES / "format-2/run", tmp_path / "run")
    (tmp_path / "link.csv").symlink_to(place(run / "history.json", TABLE))
    values = {
        "data.path": place(tmp_path / "rows.csv", TABLE),
        key: tmp_path / "l*.csv" if "." in key else run,
    }
    arguments = ["data=table", "data.target=y", *(f"{name}={value}" for name, value in values.items())]
    assert "would overwrite its input" in refusal(cli, tmp_path, *arguments, f"hydra.run.dir={run}")


@pytest.mark.parametrize("run", ["format-1/auto", "format-1/paper", "format-2/run"])
def test_folders_of_earlier_releases_are_runs(run, tmp_path):
    folder = shutil.copytree(FIXTURES / run, tmp_path / "run")
    check_run_folder(folder, [])
    (folder / "config.yaml").unlink()
    with pytest.raises(ValueError, match="no run wrote"):
        check_run_folder(folder, [])


@pytest.mark.slow
def test_a_sweep_can_be_repeated_but_not_on_its_own_summary(cli, tmp_path):
    other, sweep = place(tmp_path / "cluster/job.json", "{}"), ["-m", f"hydra.sweep.dir={tmp_path}"]
    for _ in range(2):
        # A job that fails is summarized too, and takes no time.
        assert "1 of the sweep's jobs failed" in cli("train", *sweep, "init_from=absent").err
    assert other.read_text() == "{}"
    for paths in ("{}", "other.csv,{}", "other.csv,[my rows.csv,{}]"):
        table = ["data=table", "data.path=" + paths.format(tmp_path / "summ*.csv")]
        assert "would overwrite its input" in refusal(cli, tmp_path, *sweep, *table)
