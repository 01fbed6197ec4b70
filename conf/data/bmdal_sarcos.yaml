defaults:
  - table

path: ${data_root}/sarcos
max_train_rows: 200000
