defaults:
  - table

path: ${data_root}/ct
max_train_rows: 200000
