defaults:
  - table

path: ${data_root}/sgemm.parquet
target: log_median_runtime_ms
