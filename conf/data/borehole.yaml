source: borehole
protocol: dataset
rows: 2000
test_fraction: 0.2
