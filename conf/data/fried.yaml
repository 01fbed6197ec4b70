defaults:
  - table

path: ${data_root}/fried.parquet
target: Y
