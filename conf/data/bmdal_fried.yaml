defaults:
  - table

path: ${data_root}/fried
max_train_rows: 200000
