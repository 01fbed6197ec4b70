# As many processes as torchrun or SLURM started; without them, one for each GPU.
defaults:
  - default

devices: auto
