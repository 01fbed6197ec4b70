defaults:
  - table

path: ${data_root}/kegg_undir_uci
max_train_rows: 200000
