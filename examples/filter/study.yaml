# A low-pass filter that damps 10 kHz as much as it can, with parts of 2% and 3% tolerance. Levels are in dB.
inputs:
  r1: 3e3:3e4:log
  r2: 3e3:3e4:log
  c1: 1e-8:5e-8:log
  c2: 3e-9:1.5e-8:log
minimize: stopband
subject_to: [passband>=-1, peak<=1]
tolerances: {r1: uniform(2%), r2: uniform(2%), c1: normal(3%), c2: normal(3%)}
chance: 0.9

templates: [filter.cir]
solver: ngspice -b filter.cir
read:
  peak: {pattern: '^peak\s*=\s*(\S+)'}
  passband: {pattern: '^passband\s*=\s*(\S+)'}
  stopband: {pattern: '^stopband\s*=\s*(\S+)'}
start: baseline.csv
runs: 40
