"""A stand-in for a solver: `python data/solver.py INPUTS RUNS` appends each row and its results to RUNS.

Like a real one, it sometimes fails: a thin wing that is both long and steep flutters, and gives no results.
"""

import csv
import sys

# The lift for each degree, the friction for each metre of span, and the lift × span at which it flutters.
SECTIONS = {"thin": (0.18, 0.004, 14.0), "thick": (0.2, 0.005, 20.0)}

with open(sys.argv[1], newline="") as inputs, open(sys.argv[2], "a", newline="") as runs:
    writer = csv.writer(runs)
    if runs.tell() == 0:
        writer.writerow(["span", "angle", "section", "lift", "drag"])
    for row in csv.DictReader(inputs):
        span, angle, (slope, friction, flutter) = (
            float(row["span"]),
            float(row["angle"]),
            SECTIONS[row["section"]],
        )
        lift = slope * angle * span / 10
        results = [lift, friction * span + 1.5 * (lift / span) ** 2]
        if lift * span > flutter:
            print(f"The wing flutters at a span of {span:g} and an angle of {angle:g}.")
            results = []
        writer.writerow([span, angle, row["section"], *(results or ["", ""])])
