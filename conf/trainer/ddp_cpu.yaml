# Two processes on this machine, over gloo.
defaults:
  - default

accelerator: cpu
devices: 2
