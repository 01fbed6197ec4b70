# @package _global_
# The lowest error. method=paper has values of its own for all that it uses of these.
effort: high

deep: {steps_per_epoch: 500, passes: 60, learning_rate: 0.024}
greedy: {max_centers: 1500}
refine: {steps_per_epoch: 200, passes: 24}
