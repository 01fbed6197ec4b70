# @package _global_
# One SLURM job for each run. Needs the slurm extra; hydra/launcher=submitit_local tries it without a cluster.
defaults:
  - override /hydra/launcher: submitit_slurm

trainer:
  progress: false

hydra:
  mode: MULTIRUN
  launcher:
    cpus_per_task: 4
    mem_gb: 16
    timeout_min: 120
