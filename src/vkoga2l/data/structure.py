"""How a study was laid out: inputs with few levels, and rows that belong to one group."""

from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations

import numpy as np

from vkoga2l.data.schema import Schema
from vkoga2l.wording import counted, listed

# An input has levels if it has very few values, or up to many that are all about equally common.
_FEW_LEVELS, _MOST_LEVELS = 16, 256
_ROWS_PER_LEVEL = 2.5
# One level may differ by these shares of the range: in its last digits, or because a solver only approached
# it. The second is accepted only for levels that are about equally common.
_ROUNDING, _SCATTER = 1e-6, 1e-3
# A value is rare with less than this share of another's rows. At most this share of all rows may be strays.
_RARE_SHARE, _MOST_STRAY_SHARE = 0.25, 0.1
_ROWS_PER_GROUP = 3
# Replicates matter once this share of the rows repeats another's inputs.
_REPLICATED_SHARE = 0.05
_SAMPLE_ROWS = 4000
_MOST_PAIRED = 24


@dataclass(frozen=True)
class Structure:
    """Inputs are numbered as encoded."""

    levels: dict[int, np.ndarray] = field(default_factory=dict)
    groups: np.ndarray | None = None  # Each row's, from 0.
    group_inputs: tuple[int, ...] = ()  # Those that are constant within every group.
    notices: list[str] = field(default_factory=list)
    baseline: np.ndarray | None = None  # The design from which each run differs in at most one input.
    along: tuple[int, ...] = ()  # The numeric inputs that vary within the groups.

    @property
    def group_count(self) -> int:
        return 0 if self.groups is None else int(self.groups.max()) + 1


def find_structure(
    x: np.ndarray, schema: Schema, labels: np.ndarray | None, finds_groups: bool = True
) -> Structure:
    """`x` is shuffled. `labels` names each row's group outright."""
    names = schema.feature_names
    numeric = [
        span.start for column, span in zip(schema.inputs, schema.spans, strict=True) if not column.levels
    ]
    groups = None if labels is None else np.unique(labels, return_inverse=True)[1]
    if groups is None and finds_groups:
        groups = _found_groups(x, schema.spans)
    fixed: list[int] = []
    varying: list[int] = []
    notices, firsts = [], x
    if groups is not None:
        firsts = x[np.unique(groups, return_index=True)[1]]
        fixed = [
            i for i in range(x.shape[1]) if np.ptp(firsts[:, i]) and (x[:, i] == firsts[groups, i]).all()
        ]
        varying = [i for i in numeric if i not in fixed and np.ptp(x[:, i])]
        along = [names[i] for i in varying]
        how = (
            f", within which {listed(along)} {'varies' if len(along) == 1 else 'vary'}"
            if along
            else ", with replicates"
        )
        notices.append(
            f"The rows form {counted(len(firsts), 'design')}{how}. "
            "Whole designs are held out, so that the reported error holds for new ones."
        )
    found = {i: _levels_of((firsts if i in fixed else x)[:, i]) for i in numeric}
    levels = {i: values for i, values in found.items() if values is not None}
    if several := [f"{names[i]} ({len(values)})" for i, values in levels.items() if len(values) > 2]:
        notices.append(f"Inputs with few levels: {listed(several)}. The error bars widen between the levels.")
    if two := [names[i] for i, values in levels.items() if len(values) == 2]:
        notices.append(
            f"Only two levels of {listed(two)} were run, so nothing is known about curvature there. "
            "Add runs at a third level if the response may bend."
        )
    if (baseline := find_baseline(x, schema.spans)) is not None:
        notices.append(
            "The runs vary one input at a time, so nothing is known about how inputs interact. The error "
            "bars widen off those axes. Add runs that vary several inputs together, as `vkoga2l design` does."
        )
    return Structure(levels, groups, tuple(fixed), notices, baseline, tuple(varying))


def find_baseline(x: np.ndarray, spans: list[slice]) -> np.ndarray | None:
    """The most common value of each input, if no row differs from those in two, and two inputs vary."""
    modes = np.array(
        [
            values[counts.argmax()]
            for values, counts in (np.unique(c, return_counts=True) for c in x[:_SAMPLE_ROWS].T)
        ]
    )
    differs = np.column_stack([(x[:_SAMPLE_ROWS, span] != modes[span]).any(1) for span in spans])
    return modes if differs.sum(1).max() == 1 and differs.any(0).sum() > 1 else None


def _levels_of(column: np.ndarray) -> np.ndarray | None:
    """Values that are about equally common, exactly or with a little scatter; or else very few values."""
    few = None
    for tolerance, least in ((_ROUNDING, 2), (_SCATTER, 3)):
        if len(_merged(column[:_SAMPLE_ROWS], tolerance)[0]) > _MOST_LEVELS:
            continue
        values, counts, widest = _merged(column, tolerance)
        values, counts = _without_stray_values(values, counts)
        is_even = counts.min() >= max(2, _RARE_SHARE * counts.max())
        if is_even and least <= len(values) <= _MOST_LEVELS and widest <= _SCATTER * np.ptp(values):
            return values
        if tolerance == _ROUNDING and 1 < len(values) <= min(_FEW_LEVELS, len(column) / _ROWS_PER_LEVEL):
            few = values
    return few


def _merged(column: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The values and their counts, with those that lie within this share of the range taken as one.

    Also gives the widest span of values that were merged.
    """
    values, counts = np.unique(column, return_counts=True)
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > tolerance * (values[-1] - values[0]))
    widest = (np.maximum.reduceat(values, starts) - values[starts]).max()
    return values[starts], np.add.reduceat(counts, starts), widest


def _without_stray_values(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the rare values between far more common ones, such as those of a few runs added to a grid.

    Such a value is no level, because most lines of the grid have a gap there.
    """
    before, after = np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1]
    is_stray = counts < _RARE_SHARE * np.minimum(before, after)
    if counts[is_stray].sum() > _MOST_STRAY_SHARE * counts.sum():
        return values, counts
    return values[~is_stray], counts[~is_stray]


def _found_groups(x: np.ndarray, spans: list[slice]) -> np.ndarray | None:
    """Rows that agree in all inputs but one or two, unless they are the lines of a grid; or replicates."""
    sample = x[:_SAMPLE_ROWS]
    codes = [_codes(sample, span) for span in spans]
    total = reduce(np.add, codes)
    busiest = np.argsort([-_distinct(code) for code in codes], kind="stable").tolist()
    fewest, varying = len(sample), None
    for columns in [(), *combinations(busiest, 1), *combinations(busiest[:_MOST_PAIRED], 2)]:
        # Curves of two other inputs may have fewer points than there are curves, and remain curves.
        has_curves = varying is not None and len(varying) == 1 and fewest <= len(sample) / _ROWS_PER_GROUP
        if has_curves and len(columns) == 2 and set(columns).isdisjoint(varying or ()):
            continue
        count = _distinct(reduce(np.subtract, (codes[i] for i in columns), total))
        # One more varying input must explain more repeats.
        if len(columns) < len(spans) and 1 < count < fewest:
            fewest, varying = count, columns
    if varying is None:
        return None
    kept = [span for number, span in enumerate(spans) if number not in varying]
    for fixed, most in ((kept, len(x) / _ROWS_PER_GROUP), (spans, (1 - _REPLICATED_SHARE) * len(x))):
        key = np.zeros(len(x), np.uint64)
        for span in fixed:
            key += _codes(x, span)
        _, first, groups = np.unique(key, return_index=True, return_inverse=True)
        if 2 < len(first) <= most and (fixed is spans or not _is_grid(x, first, fixed)):
            return groups
    return None


def _is_grid(x: np.ndarray, first: np.ndarray, spans: list[slice]) -> bool:
    """Whether the groups' inputs all have levels, which other groups share."""
    varied = [span.start for span in spans if span.stop - span.start == 1 and np.ptp(x[first, span])]
    rows = x if len(varied) == 1 else x[first]
    return all(_levels_of(rows[:, i]) is not None for i in varied)


def _codes(x: np.ndarray, span: slice) -> np.ndarray:
    """A hash of one input's value in each row. Sums of them stand for combinations."""
    total = np.zeros(len(x), np.uint64)
    for column in range(span.start, span.stop):
        bits = (x[:, column] + 0.0).view(np.uint64) + np.uint64((column + 1) * 0x9E3779B97F4A7C15 % 2**64)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            bits = (bits ^ bits >> np.uint64(31)) * np.uint64(multiplier)
        total += bits ^ bits >> np.uint64(31)
    return total


def _distinct(codes: np.ndarray) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(codes))))
