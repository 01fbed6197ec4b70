source: borehole
protocol: dataset
rows: 5000
test_fraction: 0.2
