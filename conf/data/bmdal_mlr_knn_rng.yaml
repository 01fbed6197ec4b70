defaults:
  - table

path: ${data_root}/mlr_knn_rng
max_train_rows: 200000
