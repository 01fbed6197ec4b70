"""How a model shows itself in a notebook."""

import numpy as np

from vkoga2l.model.inspection import describe_kernel_terms, ranking
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.snippets import snippet
from vkoga2l.wording import counted, listed, significant

_MOST_NAMED = 4


def model_snippet(saved: SavedModel) -> str:
    """The model's size, and its inputs with their ranges. Those that matter most come first."""
    schema, ranges = saved.schema, {}
    for column, span in zip(schema.inputs, schema.spans, strict=True):
        ends = float(saved.low[span.start]), float(saved.high[span.start])
        if column.levels:
            ranges[column.name] = listed(column.levels, _MOST_NAMED)
        elif column.kind == "date":
            ranges[column.name] = " to ".join(str(np.datetime64(int(end), "D")) for end in ends)
        else:
            ranges[column.name] = " to ".join(map(significant, ends))
    size = (
        f"It was fitted to {counted(saved.rows, 'row')} with method={saved.method}, and has "
        f"{counted(saved.centers, 'center')}{describe_kernel_terms(saved)}."
    )
    return snippet(
        f"Surrogate of {listed(schema.targets, _MOST_NAMED)}",
        [size],
        ("input", "training range", "share of the effect"),
        [(name, ranges[name], f"{share:.0%}") for name, share in ranking(saved).items()],
    )
