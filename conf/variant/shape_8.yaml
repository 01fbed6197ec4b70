# @package _global_
defaults:
  - override /method: paper

metric: {structure: fixed, epsilon: 5.55047}
