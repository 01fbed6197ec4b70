import os
import re
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, run


@pytest.mark.slow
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

    for code in re.findall(r"```sh\n(.*?)```", (ROOT / "docs/walkthrough.md").read_text(), re.DOTALL):
        result = run(["sh", "-ec", code], **options)
        assert result.returncode == 0, result.stderr
        warnings = [line for line in result.stderr.splitlines() if "warning" in line.lower()]
        assert all("among runs that failed" in line for line in warnings), result.stderr

    runs, best = pd.read_csv(folder / "outputs/wing/runs.csv"), pd.read_csv(folder / "confirmed.csv").iloc[0]
    assert len(runs.drop_duplicates(["span", "angle", "section"])) == 24 and (runs.status == "failed").any()
    # On the limit the drag is 0.004 span + 1.5 · 1.2² / span², which is least where span³ is 1080.
    assert best.lift >= 1.2 and best.section == "thin"
    assert best.drag == pytest.approx(0.006 * 1080 ** (1 / 3), rel=5e-3)
    assert (folder / "wing.c").exists()
