defaults:
  - table

path: ${data_root}/query_agg_count
max_train_rows: 200000
