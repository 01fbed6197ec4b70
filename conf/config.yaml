# Every key is explained in docs/reference/configuration.md. The values here are those of method=auto at effort=normal.
defaults:
  - _self_
  - data: borehole
  - effort: normal
  - method: auto
  - loss: rippa
  - trainer: default
  - logger: tensorboard
  - callbacks: none
  - sweep: null
  - experiment: null
  - variant: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
init_from: null
base_model: null
resume: null
data_root: data

scaling:
  inputs: robust
  target: true

rows:
  copies: count
  glitches: auto
  failures: learn
  rules: auto

transform:
  target: auto
  inputs: auto
  range: null
  piles: auto

targets:
  sharing: auto

metric:
  structure: auto
  rank: null
  epsilon: 1.0
  learn_scales: true
  nonlinear: auto

deep:
  width: 56
  depth: 3
  bumps: 12
  outputs: 8
  min_rows: 1000
  epochs: 8
  steps_per_epoch: 150
  passes: 20
  batch_size: 192
  learning_rate: 0.03
  patience: 3

nonlinear:
  units: 4
  members: 4
  epochs: 6
  steps_per_epoch: 14
  batch_size: 128
  learning_rate: 0.15

warp:
  enabled: true
  knots: 16

pilot:
  enabled: true
  min_inputs: 33
  steps: 1000

rippa:
  batch_size: 256
  stack: 2
  folds: null
  regularization: 1.0e-2
  learn_regularization: true
  log_loss: true
  learning_rate: 0.08
  decay: true
  epochs: 10
  steps_per_epoch: 20
  patience: 8
  tolerance: 1.0e-5
  keep: last

few_rows:
  enabled: true
  max_rows: 8000

greedy:
  max_centers: 500
  target_error: null
  rule: f
  beta: null
  score: null
  stabilization: 0.0
  regularization: null
  residual_tolerance: 0.0
  power_tolerance: 0.0

blocks:
  enabled: true
  size: 64
  candidates: 1024

refine:
  enabled: true
  epochs: 10
  steps_per_epoch: 45
  passes: 8
  rows: 1024
  widths: true
  learning_rate: 0.05
  patience: 4
  float32: true

least_squares:
  enabled: true
  tune_regularization: true

validation:
  fraction: 0.1
  max_rows: 5000

error_bars:
  local: true

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}_sweep
    subdir: ${job_name:${hydra.job.num},${hydra.overrides.task}}
  callbacks:
    open_folder:
      _target_: vkoga2l.commands.folders.OpenFolder
  output_subdir: null
  job:
    chdir: false
