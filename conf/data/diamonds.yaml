defaults:
  - table

path: ${data_root}/diamonds.parquet
target: price
