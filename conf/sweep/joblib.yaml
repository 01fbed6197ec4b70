# @package _global_
# Parallel jobs on this machine, one thread each. Needs the joblib extra.
defaults:
  - override /hydra/launcher: joblib

trainer:
  threads: 1
  progress: false

hydra:
  mode: MULTIRUN
