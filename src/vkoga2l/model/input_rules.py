"""Rules among the inputs, which the decisions about a model keep."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

_MOST_TERMS = 8


@dataclass(frozen=True)
class InputRules:
    """What the inputs of all training rows had in common. Inputs are numbered as encoded."""

    relations: Tensor | None = None  # (r, d + 1): the coefficients of a linear relation, and their sum.
    # A category's level, an input, and its one value there.
    inactive: tuple[tuple[int, int, float], ...] = ()
    correlated: tuple[tuple[int, int, float], ...] = ()  # Two inputs, and their rank correlation.


def relation_text(relation: Sequence[float] | np.ndarray, names: Sequence[str]) -> str:
    """One of the relations, as in `resin + 2 fibre = 1`."""
    terms = [
        f"{'−' if factor < 0 else '+'} {f'{abs(factor):.6g} ' * bool(abs(factor) != 1)}{name}"
        for factor, name in zip(relation, names, strict=False)
        if factor
    ]
    shown = " ".join(terms[:_MOST_TERMS]).removeprefix("+ ")
    if len(terms) > _MOST_TERMS:
        shown += " + …"
    return f"{shown} = {relation[-1]:.6g}"
