defaults:
  - table

path: ${data_root}/diamonds
max_train_rows: 200000
