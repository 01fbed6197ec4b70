"""SLURM's commands for one user on this machine. It is called by their names, with its state beside them."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

STATE = Path(os.environ["STAND_IN_STATE"])


def state_of(number):
    if (STATE / f"{number}.state").exists():
        return (STATE / f"{number}.state").read_text()
    return "RUNNING"


def sbatch(script):
    if (STATE / "refuse").exists():
        (STATE / "refuse").unlink()
        sys.exit("sbatch: error: Socket timed out on send/recv operation")
    number, text = len(list(STATE.glob("*.script"))) + 101, Path(script).read_text()
    (STATE / f"{number}.script").write_text(text)
    error = re.search(r"--error=(.*)", text)[1].replace("%j", str(number))
    ending = f"[ -e {STATE}/{number}.state ] || printf COMPLETED > {STATE}/{number}.state"
    with open(error, "w") as log:
        job = subprocess.Popen(
            ["sh", "-c", f"bash {STATE}/{number}.script; {ending}"],
            env=os.environ | {"SLURM_JOB_ID": str(number), "SLURM_PROCID": "0"},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    (STATE / f"{number}.pid").write_text(str(job.pid))
    print(f"Submitted batch job {number}")


def srun(*words):
    program = words[words.index("--error") + 2 :]
    os.execvp(program[0], program)


def scancel(number, state="CANCELLED", sent=signal.SIGTERM):
    import psutil

    if state_of(number) == "RUNNING":
        (STATE / f"{number}.state").write_text(state)
        job = psutil.Process(int((STATE / f"{number}.pid").read_text()))
        for process in reversed([job, *job.children(recursive=True)]):
            try:
                process.send_signal(int(sent))
            except psutil.NoSuchProcess:
                continue


def squeue(*_):
    for script in STATE.glob("*.script"):
        if state_of(script.stem) != "FORGOTTEN":
            print(script.stem, state_of(script.stem))


def sacct(*_):
    sys.exit("Slurm accounting storage is disabled")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
