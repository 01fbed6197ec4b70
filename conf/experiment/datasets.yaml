# @package _global_
# The learned A, ten shape parameters and method=auto, on tables in data_root, over three splits.
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      data: fried,diamonds,sgemm
      variant: learned,shape_0,shape_1,shape_2,shape_3,shape_4,shape_5,shape_6,shape_7,shape_8,shape_9,auto_28,auto_129,auto_359
