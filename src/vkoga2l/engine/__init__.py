"""Where a fit runs: the Trainer, devices, ranks, checkpoints and memory."""
