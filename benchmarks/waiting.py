"""How long the command line keeps a user waiting, against the time of `import lightning`.

python benchmarks/waiting.py [REPEATS]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import show

ROOT = Path(__file__).parents[1]
EXAMPLE = ["train.py", "data=table", "data.path=data/borehole.csv", "data.target=flow"]
MISTAKES = {"key": "greedy.max_centres=5", "path": "data.path=absent.csv", "column": "data.target=flw"}


def timed(arguments: list[str], code: int = 0) -> tuple[float, float]:
    """Seconds on one thread, to the end and to the first output."""
    began, env = time.perf_counter(), os.environ | {"OMP_NUM_THREADS": "1"}
    with subprocess.Popen(
        [sys.executable, *arguments], cwd=ROOT, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        said = process.stdout.read(1)
        first = time.perf_counter() - began
        said += process.stdout.read()
    if process.returncode != code:
        raise RuntimeError(said.decode())
    return time.perf_counter() - began, first


def one_round(folder: str) -> dict[str, float]:
    example = [*EXAMPLE, f"hydra.run.dir={folder}"]
    found = {"import lightning": timed(["-c", "import lightning"])[0]}
    found |= {f"a wrong {name}": timed([*example, mistake], 1)[0] for name, mistake in MISTAKES.items()}
    whole, first = timed(example)
    fit = json.loads(Path(folder, "metrics.json").read_text())["seconds/fit"]
    return found | {"the example's first line": first, "the example, less its seconds/fit": whole - fit}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        rounds = [one_round(scratch) for _ in range(int(sys.argv[1]) if sys.argv[1:] else 3)]
    best = {name: min(seconds[name] for seconds in rounds) for name in rounds[0]}
    targets = {f"a wrong {name}": 0.3 for name in MISTAKES} | {"the example, less its seconds/fit": 1.4}
    rows = [
        [name, took, took / best["import lightning"], targets.get(name, "")] for name, took in best.items()
    ]
    show("Waiting", ["", "seconds", "ratio", "at most"], rows)
