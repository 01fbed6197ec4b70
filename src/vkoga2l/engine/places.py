"""Where torchrun or SLURM put this process. It is asked before torch is imported."""

import os
from dataclasses import dataclass


@dataclass(frozen=True)
class Place:
    """One process among the ranks."""

    rank: int = 0
    size: int = 1
    local_rank: int = 0
    neighbours: int = 1
    meeting: str = ""  # torch.distributed's init_method


def given_place(use_slurm: bool) -> Place | None:
    """None unless a launcher started more than one process."""
    env = os.environ
    if int(env.get("WORLD_SIZE", 1)) > 1 and "RANK" in env:
        local = int(env.get("LOCAL_RANK", 0)), int(env.get("LOCAL_WORLD_SIZE", 1))
        return Place(int(env["RANK"]), int(env["WORLD_SIZE"]), *local, "env://")
    # SLURM_NTASKS alone is also set in a batch script, where only one process runs.
    if use_slurm and int(env.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        from lightning.pytorch.plugins.environments import SLURMEnvironment

        slurm = SLURMEnvironment(auto_requeue=False)
        size, meeting = slurm.world_size(), f"tcp://{slurm.main_address}:{slurm.main_port}"
        neighbours = -(-size // int(env.get("SLURM_NNODES", 1)))
        return Place(slurm.global_rank(), size, slurm.local_rank(), neighbours, meeting)
    return None
