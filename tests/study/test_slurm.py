"""Runs as jobs: with a stand-in for SLURM, and in `make test-slurm` with a real one on this machine."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT
from shell_study import bowl, runs_of, starts, study, until

from vkoga2l.study import driver, slurm

pytest.importorskip("submitit")
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={home}/munge.socket
SlurmUser=root
StateSaveLocation={home}
SlurmdSpoolDir={home}
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MailProg=/bin/true
NodeName={host} NodeAddr=127.0.0.1 CPUs=8
PartitionName=short Nodes=ALL Default=YES MaxTime=60
"""


def output_of(*words):
    return subprocess.run(words, capture_output=True, text=True, check=False).stdout.strip()


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    (state := tmp_path / "cluster").mkdir()
    for name in ("sbatch", "srun", "scancel", "squeue", "sacct"):
        (state / name).write_text(
            f'#!/bin/sh\nexec {sys.executable} {ROOT}/tests/slurm_stand_in.py {name} "$@"\n'
        )
        (state / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{state}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("STAND_IN_STATE", str(state))
    monkeypatch.setattr(slurm, "_SCHEDULER_SECONDS", 0.2)
    monkeypatch.setattr(driver, "_PAUSES", (0, 0))
    return state


@pytest.fixture
def real(monkeypatch):
    if not (shutil.which("slurmctld") and shutil.which("munged") and os.geteuid() == 0):
        pytest.skip("needs root, and Debian's slurm-wlm")
    with ExitStack() as stack:
        home, ports = Path(stack.enter_context(tempfile.TemporaryDirectory())), []
        for _ in range(2):
            with socket.create_server(("127.0.0.1", 0)) as probe:
                ports.append(probe.getsockname()[1])
        host = socket.gethostname().split(".")[0]
        (home / "slurm.conf").write_text(CONFIGURATION.format(host=host, ports=ports, home=home))
        (home / "munge.key").write_bytes(os.urandom(64))
        monkeypatch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        files = {"socket": "munge.socket", "key-file": "munge.key", "pid-file": "pid", "seed-file": "seed"}
        munged = [
            "munged",
            "--foreground",
            "--force",
            *(f"--{key}={home / name}" for key, name in files.items()),
        ]
        for words in (munged, ["slurmctld", "-D"], ["slurmd", "-D"]):
            daemon = stack.enter_context(subprocess.Popen(words))
            stack.callback(daemon.terminate)
            until((home / "munge.socket").exists)
        until(lambda: output_of("sinfo", "--noheader", "--format=%T") == "idle")
        yield home
        output_of("scancel", "--me")
        until(lambda: not output_of("squeue", "--noheader"))


@pytest.fixture(
    params=[pytest.param("stand_in", marks=pytest.mark.slow), pytest.param("real", marks=pytest.mark.slurm)]
)
def cluster(request):
    return request.getfixturevalue(request.param)


def jobs_of(home):
    return sorted(path.name.split("_")[0] for path in home.glob("out/slurm/*_submission.sh"))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGHUP])
def test_an_interrupt_costs_no_design_and_a_job_that_goes_on_is_not_submitted_twice(
    cli, tmp_path, cluster, stop
):
    words = study(tmp_path, "[ $N = 0003 ] && exit 1\nawait go", runs=3, parallel=2, slurm="")
    # Under nohup or in the background, the driver would inherit an ignored signal.
    with subprocess.Popen(
        [sys.executable, "-m", "vkoga2l", *words], preexec_fn=lambda: signal.signal(stop, signal.SIG_DFL)
    ) as first:
        until(lambda: len(starts(tmp_path)) == 2)
        first.send_signal(stop)
    if stop == signal.SIGINT:
        until(lambda: output_of("squeue", "--states=all", "--format=%T").count("CANCELLED") == 2)
    with subprocess.Popen(
        [sys.executable, "-m", "vkoga2l", *words], stderr=subprocess.PIPE, text=True
    ) as second:
        next(line for line in second.stderr if "Going on" in line)
        (tmp_path / "go").touch()
        second.communicate()
    assert second.returncode == 0 and runs_of(tmp_path).status.tolist() == ["finished", "finished", "failed"]
    assert starts(tmp_path) == ([1, 1, 2, 2, 3] if stop == signal.SIGINT else [1, 2, 3])
    assert len(jobs_of(tmp_path)) == len(starts(tmp_path))


@pytest.mark.parametrize(
    ("keys", "times"),
    [
        ({"slurm": "{slurm_partition: short}"}, []),
        ({"slurm": "", "timeout": 110}, ["4"]),
        ({"slurm": "{slurm_time: 2:00:00}", "timeout": 110}, ["2:00:00"]),
    ],
)
def test_a_job_asks_for_the_time_that_the_user_gave(cli, tmp_path, stand_in, keys, times):
    # submitit has SLURM send this signal 90 s before the limit.
    assert cli(*study(tmp_path, "kill -USR2 $$ $PPID", runs=1, **keys)).code == 0
    lines = (stand_in / "101.script").read_text().splitlines()
    assert [line.partition("=")[2] for line in lines if "--time=" in line] == times
    assert runs_of(tmp_path).status.tolist() == ["finished"]


@pytest.mark.slow
@pytest.mark.parametrize(("state", "sent"), [("NODE_FAIL", 9), ("PREEMPTED", 15), ("FORGOTTEN", 9)])
def test_a_refused_or_lost_job_is_submitted_again(cli, tmp_path, stand_in, state, sent):
    (stand_in / "refuse").touch()
    lose = f"env -u VKOGA2L_RUN setsid -f scancel 101 {state} {sent}"
    result = cli(*study(tmp_path, f"[ $SLURM_JOB_ID = 101 ] && {{ {lose}; sleep 60; }}", runs=1, slurm=""))
    assert result.code == 0 and "Socket timed out" in result.err and "job 101 ended" in result.err
    np.testing.assert_allclose(runs_of(tmp_path).y, bowl(runs_of(tmp_path)))


@pytest.mark.slow
def test_a_job_at_its_time_limit_is_a_timeout(cli, tmp_path, stand_in):
    lines = "[ $N = 0002 ] && { env -u VKOGA2L_RUN setsid -f scancel 102 TIMEOUT; sleep 60; }"
    assert cli(*study(tmp_path, lines, runs=2, slurm="")).code == 0
    assert starts(tmp_path) == [1, 2] and "time limit" in runs_of(tmp_path).reason[2]


@pytest.mark.slurm
def test_real_jobs_get_the_partitions_time_are_cancelled_requeued_and_run_once_with_many_tasks(
    cli, tmp_path, real
):
    lines = (
        'squeue --noheader --format=%l --jobs=$SLURM_JOB_ID > "$HOME/limit"\n'
        '[ $N = 0001 ] && mkdir "$HOME/cancelled" && { scancel $SLURM_JOB_ID; sleep 60; }\n'
        '[ $N = 0002 ] && mkdir "$HOME/requeued" && { scontrol requeue $SLURM_JOB_ID; sleep 60; }'
    )
    assert cli(*study(tmp_path, lines, runs=3, parallel=3, slurm="{tasks_per_node: 2}")).code == 0
    assert starts(tmp_path) == [1, 1, 2, 2, 3] and (tmp_path / "limit").read_text().strip() == "1:00:00"
    np.testing.assert_allclose(runs_of(tmp_path).y, bowl(runs_of(tmp_path)))


@pytest.mark.slurm
def test_a_real_job_has_all_of_its_time_and_then_is_a_timeout(cli, tmp_path, real):
    lines = "[ $N = 0001 ] && sleep 45\n[ $N = 0002 ] && sleep 600"
    assert cli(*study(tmp_path, lines, runs=2, parallel=2, slurm="{slurm_time: 1:00}")).code == 0
    assert runs_of(tmp_path).status[1] == "finished" and "time limit" in runs_of(tmp_path).reason[2]
