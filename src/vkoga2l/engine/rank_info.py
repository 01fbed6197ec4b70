"""Where torchrun or SLURM put this process. It is asked before torch is imported."""

import os
import re
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class RankInfo:
    """One process among the ranks."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    neighbours: int = 1
    meeting: str | Path = ""  # torch.distributed's init_method, or a file that all ranks see.


def given_rank(use_slurm: bool) -> RankInfo | None:
    """This process's rank as torchrun or SLURM set it; None unless they started several processes."""
    env = os.environ
    if int(env.get("WORLD_SIZE", 1)) > 1 and "RANK" in env:
        local = int(env.get("LOCAL_RANK", 0)), int(env.get("LOCAL_WORLD_SIZE", 1))
        return RankInfo(int(env["RANK"]), int(env["WORLD_SIZE"]), *local, "env://")
    # SLURM_NTASKS alone is also set in a batch script, where only one process runs.
    if use_slurm and int(env.get("SLURM_STEP_NUM_TASKS", 1)) > 1 and not _typed_in_a_shell():
        size = int(env["SLURM_STEP_NUM_TASKS"])
        return RankInfo(
            int(env["SLURM_PROCID"]), size, int(env["SLURM_LOCALID"]), _neighbours(size), _meeting()
        )
    return None


def _typed_in_a_shell() -> bool:
    """The shell of `srun -n 4 --pty bash` has the variables of four tasks, but no other runs this command."""
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_TASK_PID") == str(os.getpid()):
        return False
    # The tasks of an srun in that shell inherit its variables, but not its terminal.
    try:
        os.close(os.open(os.ctermid(), os.O_RDONLY))
    except OSError:
        return "SLURM_TASK_PID" not in os.environ
    return True


def _neighbours(size: int) -> int:
    """From the tasks on each node, which read like 4(x2),3."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    even = -(-size // int(os.environ.get("SLURM_NNODES", 1)))
    return counts[int(os.environ.get("SLURM_NODEID", 0))] if counts else even


def _meeting() -> str:
    """On the step's first node, at a port that other steps of the job do not take."""
    from lightning.pytorch.plugins.environments import SLURMEnvironment

    env = os.environ
    nodes = env.get("SLURM_STEP_NODELIST") or env.get("SLURM_NODELIST", "127.0.0.1")
    port = 15_000 + (101 * int(env.get("SLURM_JOB_ID", 0)) + int(env.get("SLURM_STEP_ID", 0))) % 10_000
    address = env.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(nodes)
    return f"tcp://{address}:{env.get('MASTER_PORT', port)}"
