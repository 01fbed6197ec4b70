# @package _global_
# The learned A against ten shape parameters, on three test functions.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data: f5,f6,f7
      variant: learned,shape_0,shape_1,shape_2,shape_3,shape_4,shape_5,shape_6,shape_7,shape_8,shape_9
