defaults:
  - table

path: ${data_root}/online_video
max_train_rows: 200000
