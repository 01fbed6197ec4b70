# The ρ of kernel flows: how much the interpolant changes without half of the batch.
kind: kernel_flow
