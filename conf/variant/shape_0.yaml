# @package _global_
defaults:
  - override /method: paper

metric: {structure: fixed, epsilon: 0.05}
