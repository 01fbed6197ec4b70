defaults:
  - table

path: ${data_root}/stock
max_train_rows: 200000
