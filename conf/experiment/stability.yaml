# @package _global_
# How much the learned A depends on the number of folds. Only A matters, so the greedy pass is short.
greedy:
  max_centers: 10

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data: friedman
      variant: learned
      rippa.folds: 64,32,16,8,4
      seed: range(5)
