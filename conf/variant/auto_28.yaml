# @package _global_
defaults:
  - override /method: auto

greedy: {max_centers: 28}
