"""The inputs that a model is asked about, as numbers."""

from collections import Counter
from typing import Any

import numpy as np

from vkoga2l.data.schema import Encoded, Schema


def encode(schema: Schema, x: Any) -> Encoded:
    """Encode an array or list (by position), or a frame, dict or Table (by name).

    `values` is `x` itself when that is already a finite float64 array in C order.
    """
    if isinstance(x, np.ndarray | list) and schema.all_numbers and not schema.markers:
        values = _plain_matrix(x)
        if values is not None and values.shape[1] == schema.width:
            usable = np.empty(len(values), dtype=bool)
            usable.fill(True)
            return Encoded(values, usable, Counter())
    # Imported late: plain arrays should not wait for the table library.
    from vkoga2l.data.encoding import encode_any

    return encode_any(schema, x)


def _plain_matrix(x: np.ndarray | list) -> np.ndarray | None:
    """`x` as float64 in C order if it is a matrix of finite numbers, else None."""
    if type(x) is not np.ndarray:
        if isinstance(x, np.ma.MaskedArray):
            return None
        try:
            x = np.asarray(x)
        except ValueError:
            return None
    if x.ndim != 2 or x.dtype.kind not in "fiub":
        return None
    values = np.ascontiguousarray(x, dtype=np.float64)
    return values if np.count_nonzero(np.isfinite(values)) == values.size else None
