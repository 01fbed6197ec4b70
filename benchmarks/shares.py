"""Whether ranks add memory: one process against four, on a large Parquet table.

Usage: python benchmarks/shares.py [ROWS]
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from common import peak_megabytes, show, synthetic

PARTS, INPUTS = 20, 6


def work(folder: Path) -> None:
    """What each process runs. It notes its peak beyond that of its imports."""
    import os

    import vkoga2l.jobs.execution  # noqa: F401
    from vkoga2l.commands.main import main

    before = peak_megabytes()
    data = ["data=table", f"data.path={folder.parent}/table", "data.target=y", "data.test_fraction=0.01"]
    main(["train", *data, "effort=low", "trainer.progress=false", f"hydra.run.dir={folder}"])
    (folder.parent / f"{folder.name}-{os.environ.get('RANK', 0)}.peak").write_text(
        str(peak_megabytes() - before)
    )


def measured(root: Path, ranks: int) -> list[float]:
    local = ["--nnodes=1", "--master-addr=127.0.0.1", f"--nproc-per-node={ranks}"]
    launcher = ["-m", "torch.distributed.run", *local] if ranks > 1 else []
    subprocess.run([sys.executable, *launcher, __file__, "work", str(root / f"run{ranks}")], check=True)
    metrics = json.loads((root / f"run{ranks}/metrics.json").read_text())
    return [max(float(path.read_text()) for path in root.glob(f"run{ranks}-*.peak")), metrics["test/nmse"]]


def main(rows: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        (table := Path(scratch, "table")).mkdir()
        for part in range(PARTS):
            x, y = synthetic(rows // PARTS, INPUTS, part)
            pl.DataFrame(x).with_columns(y=y).write_parquet(table / f"{part:02}.parquet")
        one, four = (np.array(measured(Path(scratch), ranks)) for ranks in (1, 4))
    lines = [
        [name, *values]
        for name, *values in zip(["peak MB of a process", "nmse"], one, four, four / one, strict=True)
    ]
    show(f"{rows:,} rows of {INPUTS} inputs", ["", "one", "four ranks", "ratio"], lines)


if __name__ == "__main__":
    if sys.argv[1:2] == ["work"]:
        work(Path(sys.argv[2]))
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 20_000_000)
