inputs:
  span: 8:12
  angle: 2:10
  section: thin,thick
targets: [lift, drag]
minimize: drag
subject_to: [lift>=1.2]
solver: python solver.py {inputs} {results}
runs: 24
first_runs: 16
parallel: 2
timeout: 60
