# @package _global_
# A first look. method=paper has values of its own for all that it uses of these.
effort: low

rippa: {epochs: 2, stack: 1, batch_size: 128}
metric: {nonlinear: false}
deep: {min_rows: null, epochs: 2}
pilot: {steps: 300}
greedy: {max_centers: 64}
refine: {epochs: 3, steps_per_epoch: 30, rows: 512}
