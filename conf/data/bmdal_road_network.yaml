defaults:
  - table

path: ${data_root}/road_network
max_train_rows: 200000
