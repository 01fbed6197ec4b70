# @package _global_
# Every stage on, with the values in config.yaml.
defaults:
  - /layer: auto
  - /kernel: auto
  - /optimizer: auto

method: auto
