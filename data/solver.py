"""A stand-in for a solver: `python data/solver.py INPUTS RUNS` appends each row and its results to RUNS."""

import csv
import sys

# The lift for each degree, and the friction for each metre of span.
SECTIONS = {"thin": (0.18, 0.004), "thick": (0.2, 0.005)}

with open(sys.argv[1], newline="") as inputs, open(sys.argv[2], "a", newline="") as runs:
    writer = csv.writer(runs)
    if runs.tell() == 0:
        writer.writerow(["span", "angle", "section", "lift", "drag"])
    for row in csv.DictReader(inputs):
        span, angle, (slope, friction) = float(row["span"]), float(row["angle"]), SECTIONS[row["section"]]
        lift = slope * angle * span / 10
        writer.writerow([span, angle, row["section"], lift, friction * span + 1.5 * (lift / span) ** 2])
