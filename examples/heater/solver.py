"""A stand-in for a solver whose result is a curve: a heated block warms up, by Euler's method."""

import csv
import sys

with open(sys.argv[1], newline="") as inputs, open(sys.argv[2], "w", newline="") as results:
    row, writer = next(csv.DictReader(inputs)), csv.writer(results)
    capacity, conductance, temperature = float(row["capacity"]), float(row["conductance"]), 20.0
    writer.writerow(["time", "temperature"])
    for second in range(601):
        if second % 30 == 0:
            writer.writerow([second, temperature])
        loss = conductance * (temperature - 20) + 2e-10 * ((temperature + 273) ** 4 - 293**4)
        temperature += (50 - loss) / capacity
