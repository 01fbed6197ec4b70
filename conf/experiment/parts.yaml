# @package _global_
# Each first layer with each loss, on three test functions.
defaults:
  - override /method: paper

data:
  rows: 10000

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data: f5,f6,f7
      loss: rippa,likelihood,kernel_flow
      layer: linear,warped,units,deep
