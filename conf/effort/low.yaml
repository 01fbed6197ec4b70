# @package _global_
# A first look. method=paper has values of its own for all that it uses of these.
effort: low

rippa: {epochs: 3, stack: 1, batch_size: 128}
pilot: {steps: 300}
greedy: {max_centers: 100}
refine: {epochs: 3, steps_per_epoch: 25, rows: 512}
