# Generated rows like those of the table fried.
source: friedman
protocol: dataset
rows: 40768
test_fraction: 0.2
