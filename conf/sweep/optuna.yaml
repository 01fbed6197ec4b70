# @package _global_
# A search that minimizes val/nmse. Needs the optuna extra. The command line can add to the search space.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0
    params:
      rippa.learning_rate: tag(log, interval(0.001, 0.2))
      rippa.regularization: tag(log, interval(1e-6, 0.1))
