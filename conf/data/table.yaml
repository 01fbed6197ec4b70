# Your own table. docs/reference/tables.md explains every key.
source: table
protocol: dataset

path: null # a file, a pattern such as runs/*.csv, or a list
join: null # a second table, whose columns are added by a key
join_on: null # the key column; null: the one column that both have
target: null # a name, a column number from 1, or a list
inputs: null # null: every other column
drop: []
categorical: []
group: null # the column, or columns, naming the design that a row belongs to
weight: null # a column of row weights
gradients: null # a pattern of column names such as d{target}/d{input}; false ignores a file's dY
test_path: null
test_fraction: 0.2
max_train_rows: null
missing: skip # skip, impute or refuse
missing_values: [] # markers of failed runs, such as [-999, failed]

# How the file is written. null: detect it.
sheet: null
encoding: null
delimiter: null # comma, semicolon, tab, pipe or space
decimal: null # point or comma
header: null # the row that holds the names, or false
units: null # whether a row of units follows the header
date_order: null # dmy, mdy or ymd
