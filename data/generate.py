"""Write the example tables: `python data/generate.py`."""

from pathlib import Path

import numpy as np

from vkoga2l.data.functions import FUNCTIONS
from vkoga2l.tables.writing import write_csv

borehole, generator = FUNCTIONS["borehole"], np.random.default_rng(0)
for name, rows in (("borehole", 150), ("candidates", 300)):
    x = np.vectorize(lambda value: float(f"{value:.5g}"))(borehole.draw(rows, generator)[0])
    columns = dict(zip(borehole.ranges, x.T, strict=True))
    if name == "borehole":
        columns["flow"] = borehole.formula(x).round(5)
    write_csv([columns], Path(__file__).with_name(f"{name}.csv"))
