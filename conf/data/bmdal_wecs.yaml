defaults:
  - table

path: ${data_root}/wecs
max_train_rows: 200000
