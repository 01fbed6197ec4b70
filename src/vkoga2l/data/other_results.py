"""Inputs that look like other results of the runs. They are pointed out, and never left out."""

import numpy as np
import polars as pl

from vkoga2l.data.advice import Advice
from vkoga2l.data.row_counters import is_named_as_time
from vkoga2l.data.schema import Schema
from vkoga2l.wording import listed, shown

_FEWEST_ROWS, _MOST_ROWS = 20, 400
_MOST_PAIRS = 20_000  # Of an input and a target.
_FEWEST_VALUES = 10
_ALMOST_EXACT = 2e-3  # A normalized MSE.
_EXPLAINED = 0.5  # A leave-one-out R².
_BY_CHANCE = 16  # Over the number of rows: an R² that unrelated columns hardly ever reach.
_EVEN = 0.9995  # The correlation of evenly spread values with their ranks.


def other_result_notices(schema: Schema, x: np.ndarray, y: np.ndarray, advice: Advice) -> list[str]:
    """One notice on the inputs that each give a target almost exactly, and depend on the other inputs.

    A design input may give a target too, but it was chosen freely. A sample of the training rows is judged.
    """
    if len(x) < _FEWEST_ROWS or len(schema.inputs) < 2:
        return []
    # In random order, so that a table sorted by its target gains nothing where an input has ties.
    rows = np.random.default_rng(0).choice(len(x), min(len(x), _MOST_ROWS), replace=False)
    targets = np.arange(0, y.shape[1], 1 + y.shape[1] * len(schema.inputs) // _MOST_PAIRS)
    x, y = x[rows], _standard_ranks(y[np.ix_(rows, targets)])
    ranks = _standard_ranks(x)
    given, suspects = {}, {}
    for column, span in zip(schema.inputs, schema.spans, strict=True):
        if column.kind == "category" or len(np.unique(x[:, span.start])) < _FEWEST_VALUES:
            continue
        errors = _neighbor_errors(y[np.argsort(x[:, span.start], kind="stable")])
        if errors.min() < _ALMOST_EXACT:
            given[span.start] = schema.targets[targets[errors.argmin()]]
            if column.kind == "number" and not is_named_as_time(column.name):
                suspects[span.start] = column.name
    # Inputs such as a radius and a diameter explain each other, and that shows nothing.
    others = [feature for feature in range(x.shape[1]) if feature not in given and np.ptp(x[:, feature])]
    if not suspects or not others:
        return []
    explained = _explained(ranks[:, others], ranks[:, list(suspects)])
    found = [
        feature
        for feature, share in zip(suspects, explained, strict=True)
        if share > max(_EXPLAINED, _BY_CHANCE / len(x)) and not _looks_chosen(x[:, feature], x[:, others])
    ]
    if not found:
        return []
    names = [suspects[feature] for feature in found]
    more = f" The same holds for {listed(names[1:], most=5)}." if names[1:] else ""
    return [
        f"The input {shown(names[0])} alone gives {shown(given[found[0]])} almost exactly, and depends on "
        f"the other inputs, so it looks like another result.{more} A model that reads the answer from a "
        f"result cannot predict new runs. Unless it is known before a run, {advice.drop(names)}."
    ]


def _standard_ranks(values: np.ndarray) -> np.ndarray:
    """Each column's ranks with mean 0 and variance 1, which no outlier sways. NaN if it is constant."""
    ranks = pl.DataFrame(values, orient="row", nan_to_null=True).select(pl.all().rank()).to_numpy()
    present = np.isfinite(ranks).sum(0)
    ranks = ranks - (present + 1) / 2
    with np.errstate(invalid="ignore"):
        return ranks / np.sqrt(np.nansum(ranks**2, 0) / present)


def _neighbor_errors(y: np.ndarray) -> np.ndarray:
    """Each column's noise variance, from second differences down the rows; infinite if too few are known."""
    squares = np.diff(y, 2, axis=0) ** 2
    known = np.isfinite(squares).sum(0)
    return np.where(known >= _FEWEST_ROWS - 2, np.nansum(squares, 0) / (6 * known.clip(1)), np.inf)


def _explained(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each column's leave-one-out R² under kernel ridge regression, for standardized x and y."""
    linear = x @ x.T / x.shape[1]
    squares = linear.diagonal()
    gaussian = np.exp(linear - (squares[:, None] + squares) / 2)
    values, vectors = np.linalg.eigh(1 + linear + gaussian)
    errors = []
    for ridge in (0.01, 0.1, 1):
        inverse = vectors / (values + ridge) @ vectors.T
        errors.append(((inverse @ y / inverse.diagonal()[:, None]) ** 2).mean(0))
    return 1 - np.min(errors, axis=0)


def _looks_chosen(values: np.ndarray, others: np.ndarray) -> bool:
    """Whether the values are swept evenly, on a linear or a log scale, or are one share of a mixture."""
    values, others = values / abs(values).max(), others / abs(values).max()
    ordered = np.sort(values)
    scales = [ordered, np.log(ordered)] if ordered[0] > 0 else [ordered]
    if any(np.corrcoef(scale, np.arange(len(scale)))[0, 1] > _EVEN for scale in scales):
        return True
    slopes = np.linalg.lstsq(others - others.mean(0), values - values.mean())[0]
    return bool((values + others[:, abs(slopes + 1) < 0.05].sum(1)).std() < 0.02 * values.std())
