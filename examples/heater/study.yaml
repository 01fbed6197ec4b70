# measured.csv is made up: it is the solver's curve for a capacity of 220 and a conductance of 0.8, plus noise.
inputs:
  capacity: 100:400
  conductance: 0.3:1.5
targets: [temperature]
along: time
match: {table: measured.csv, noise: {temperature: 0.3}}
solver: python solver.py {inputs} {results}
runs: 16
first_runs: 12
