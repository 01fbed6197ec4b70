source: borehole
protocol: dataset
rows: 12500
test_fraction: 0.2
