defaults:
  - table

path: ${data_root}/sgemm
max_train_rows: 200000
