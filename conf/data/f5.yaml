source: f5
protocol: function
rows: 50000
test_fraction: 0.2
