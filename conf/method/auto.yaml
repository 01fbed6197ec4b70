# @package _global_
# Every stage on, with the values in config.yaml.
defaults:
  - /kernel: auto

method: auto
