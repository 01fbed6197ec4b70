"""A study whose solver is a shell script, with y = (a − 0.3)² + (b − 0.6)²."""

import time

import pandas as pd

# N is the run's number. HOME holds the study's file. A test's own lines come before the result is written.
START = """
HOME=$(dirname "$0"); N=$(basename "$PWD"); A=$(tail -1 "$1" | cut -d, -f1); B=$(tail -1 "$1" | cut -d, -f2)
Y=$(awk -v a=$A -v b=$B 'BEGIN{printf "%.12g", (a-.3)^2+(b-.6)^2}')
above() { awk "BEGIN{exit !($1 > $2)}"; }
await() { for _ in $(seq 1200); do [ -e "$HOME/$1" ] && return; sleep 0.05; done; }
echo "$N" >> "$HOME/starts"
"""
END = """
printf 'y\\n%s\\n' $Y > "$2"
"""


def bowl(rows):
    return (rows["a"] - 0.3) ** 2 + (rows["b"] - 0.6) ** 2


def study(home, lines="", **keys):
    """Write the solver and the study's file, and return the command's words."""
    (home / "new.sh").write_text(START + lines + END)
    (home / "new.sh").replace(home / "s.sh")
    keys = {
        "inputs": '{a: "0:1", b: "0:1"}',
        "targets": "y",
        "minimize": "y",
        "solver": "sh s.sh {inputs} {results}",
        "runs": 4,
        "first_runs": 40,
    } | keys
    (home / "study.yaml").write_text("".join(f"{key}: {value}\n" for key, value in keys.items()))
    return ["run", str(home / "study.yaml"), "-o", str(home / "out")]


def runs_of(home):
    return pd.read_csv(home / "out/runs.csv").set_index("run")


def starts(home):
    return sorted(map(int, (home / "starts").read_text().split())) if (home / "starts").exists() else []


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)
