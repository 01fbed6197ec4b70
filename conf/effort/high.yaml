# @package _global_
# The lowest error. method=paper has values of its own for all that it uses of these.
effort: high

greedy: {max_centers: 1000}
refine: {steps_per_epoch: 120, passes: 16}
