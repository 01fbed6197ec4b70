import os
import re
import sys
import zipfile
from pathlib import Path

import pandas as pd
from helpers import ROOT, metrics_in, run

from vkoga2l.data.functions import borehole


def test_the_walkthrough_runs_from_a_wheel_in_an_empty_folder(tmp_path):
    assert (
        run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT).returncode
        == 0
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    (folder := tmp_path / "work").mkdir()
    (folder / "data").symlink_to(ROOT / "data")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"cwd": folder, "env": os.environ | {"PATH": path, "PYTHONPATH": str(tmp_path / "site")}}
    assert str(tmp_path) in run([sys.executable, "-c", "import vkoga2l; print(vkoga2l)"], **options).stdout

    blocks = re.findall(r"```(sh|python)\n(.*?)```", (ROOT / "docs/walkthrough.md").read_text(), re.DOTALL)
    for language, code in blocks:
        result = run(["sh", "-ec", code] if language == "sh" else [sys.executable, "-c", code], **options)
        assert result.returncode == 0 and "Warning" not in result.stderr, result.stderr

    assert metrics_in(folder / "outputs/borehole")["test/nmse"] < 1e-3
    best, runs = pd.read_csv(folder / "best.csv"), pd.read_csv(ROOT / "data/borehole.csv")
    assert borehole(best.to_numpy())[0] < runs.flow.min()
    assert len(pd.read_csv(folder / "next.csv")) == 5
    assert (folder / "borehole.c").exists()
