"""Fitting kernels of growing freedom to few rows."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import torch
from torch import Tensor

from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.strategies.exact_gp.additive import additive_estimate
from vkoga2l.fitting.strategies.exact_gp.map_estimate import MapEstimate, map_estimate
from vkoga2l.fitting.strategies.exact_gp.marginal_likelihood import MarginalLikelihood
from vkoga2l.fitting.strategies.exact_gp.parameters import KernelParameters
from vkoga2l.fitting.strategies.exact_gp.rotations import MOST_ENTRIES, ROWS_PER_ENTRY, holds_up, rotation
from vkoga2l.fitting.target_sets import spaced_columns
from vkoga2l.heuristics import Heuristic
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.fit import Settings

# A kernel's few parameters are settled by this many rows and targets, and more rows cost their cube.
MOST_ROWS, MOST_TARGETS = 500, 64
# A Newton step costs the cube of the number of parameters. A search takes minutes with this many in A.
MOST_FREE_ENTRIES = 64 * 64
# A warp gets a term for this many rows of each input, and this many distinct values, up to the most.
_ROWS_PER_TERM, _VALUES_PER_TERM, _MOST_TERMS = 10, 7, 4
# With fewer rows for each input, a trend on warped inputs could pass through them all by luck.
_ROWS_TO_WARP = 2.5
# Below this log amplitude, the Gaussian is also tried without its second scale.
_FAINT = -6.0
# A fit that leaves this share of the variance unexplained gets a second start.
_POOR = 0.25
_ROWS_PER_QUADRATIC_TERM, _MOST_QUADRATIC_ROWS = 4, 100
_MOST_SINGLES, _MOST_PAIRED = 12, 6
# With fewer inputs, or more rows for each, the other kernels resolve an additive response too.
_LEAST_ADDITIVE_INPUTS, _MOST_ROWS_PER_ADDITIVE_INPUT = 5, 50
# With fewer rows for each input, telling the inputs apart must be clearly better than not doing so.
_ROWS_TO_TELL_INPUTS_APART = 2
# Among many starts one may fit by luck, so it must gain this many nats.
_CLEAR_GAIN = 3.0
# A rotation goes on only while it is no more than this many nats behind.
_WITHIN_REACH = 5.0
# The Gaussian falls as fast as Matérn 5/2 with length scales e^0.9 times as long.
_TO_GAUSSIAN = -0.9


def plain_estimate(
    rows: Rows, settings: Settings, steps: int = 30, earlier: Hyperparameters | None = None
) -> MapEstimate:
    """One kernel plus a trend. A has the configured structure, or else a length scale for each input.

    Those start from an `earlier` model's, if there is one.
    """
    if settings.has_open_structure:
        settings = _with_structure(settings, "diagonal")
    start, zeros = Hyperparameters.initial(rows, settings), rows.x.new_zeros(rows.x.shape[1])
    free = {"fixed": {}, "scalar": {"scales": zeros[:1]}, "diagonal": {"scales": zeros}}
    if earlier and earlier.structure == "diagonal":
        logs = (earlier.embedding.matrix.norm(dim=0) / settings.metric.epsilon).log()
        logs -= _TO_GAUSSIAN * (earlier.radial.family == "gaussian" != start.radial.family)
        # Not from so far out that an input which was found idle could never come back.
        free["diagonal"] = {"scales": logs.clamp(-2.0, 1.5)}
    parameters = KernelParameters(start).having(
        **free.get(start.structure, {"entries": start.embedding.matrix.flatten()}),
        trend=zeros - 1.5 - math.log(len(zeros)) / 2,
        noise=-4.0 if settings.rippa.learn_regularization else None,
    )
    sample = rows.gathered(MOST_ROWS).of_targets(spaced_columns(rows.y, MOST_TARGETS))
    estimate = map_estimate(MarginalLikelihood(parameters, sample), steps)
    if not (
        start.structure == "diagonal" and estimate.likelihood.unexplained > _POOR and Heuristic.RESTART.is_on
    ):
        return estimate
    restarts = (
        replace(estimate.likelihood, parameters=short) for short in _short_scales(estimate.parameters)
    )
    again = map_estimate(min(restarts, key=lambda restart: restart.loss), steps)
    return again if again.loss < estimate.loss - _CLEAR_GAIN else estimate


def search(
    rows: Rows, settings: Settings, earlier: Hyperparameters | None = None, special: bool = True
) -> list[MapEstimate]:
    """The kernels worth comparing, each fitted to `rows`. An `earlier` model gives starts.

    `special` allows those for responses of a special form: a quadratic trend, and an additive term.
    """
    inputs = rows.x.shape[1]
    if settings.free_entries(inputs) > MOST_FREE_ENTRIES:
        settings = _with_structure(settings, "auto")
    plain = plain_estimate(rows, settings, earlier=earlier)
    start, estimates = plain.parameters.start, [plain]
    two_scales = (
        settings.kernel.family == "auto" and start.structure != "fixed" and Heuristic.TWO_SCALES.is_on
    )
    if two_scales:
        estimates.append(both := plain.refitted(_with_second_scale(plain.parameters)))
        if both.parameters.free["fine_amplitude"] < _FAINT and Heuristic.PLAIN_GAUSSIAN.is_on:
            estimates.append(both.refitted(both.parameters.having(fine_scales=None, fine_amplitude=None)))
    if settings.warp.enabled and any(terms := _warp_terms(plain.likelihood.rows, settings.warp.knots)):
        straight = rows.x.new_zeros(inputs * max(terms))
        estimates += [
            plain.refitted(replace(estimate.parameters, warp_terms=terms).having(warp=straight))
            for estimate in estimates
        ]
    special = special and two_scales and settings.has_open_structure
    if special and _suits_a_quadratic(rows):
        estimates.append(plain.refitted(_with_quadratic_trend(plain.parameters)))
    is_open = settings.has_open_structure and inputs > 1
    if is_open and inputs <= rows.total / ROWS_PER_ENTRY and Heuristic.ROTATION.is_on:
        estimates += _rotations(plain, min(estimate.loss for estimate in estimates), two_scales)
    if (
        earlier
        and earlier.structure in ("full", "rectangular")
        and (settings.has_open_structure or earlier.structure == start.structure)
        and earlier.embedding.matrix.numel() <= MOST_ENTRIES
    ):
        parameters = plain.parameters.with_free_matrix(earlier.embedding.matrix).with_kernel(earlier.radial)
        estimates.append(plain.refitted(parameters))
    if special and (curved := _additive_inputs(plain.likelihood.rows)) and Heuristic.ADDITIVE.is_on:
        to_beat = min(estimate.loss for estimate in estimates) - _CLEAR_GAIN
        estimates.append(additive_estimate(plain, curved, to_beat))
    if is_open and inputs > rows.total / _ROWS_TO_TELL_INPUTS_APART and Heuristic.EQUAL_SCALES.is_on:
        pooled = {name: plain.parameters.free[name].mean(0, True) for name in ("scales", "trend")}
        equal = plain.refitted(
            replace(plain.parameters, start=replace(start, structure="scalar")).having(**pooled)
        )
        if equal.loss < min(estimate.loss for estimate in estimates) + _CLEAR_GAIN:
            return [equal]
    return estimates


def _rotations(plain: MapEstimate, to_beat: float, two_scales: bool) -> list[MapEstimate]:
    best = rotation(plain.likelihood, to_beat + _WITHIN_REACH)
    if best.loss > to_beat + _WITHIN_REACH:
        return []
    estimates = [best := best.refitted(best.parameters)]
    if two_scales:
        estimates.append(best.refitted(_with_second_scale(best.parameters)))
    estimates = [estimate for estimate in estimates if estimate.loss < to_beat]
    return estimates if estimates and holds_up(estimates[0].likelihood, plain.likelihood) else []


def trial_estimate(rows: Rows, settings: Settings, steps: int) -> MapEstimate:
    """A quick plain estimate, in which a length scale for each input stands in for a free A."""
    if settings.free_entries(rows.x.shape[1]):
        settings = _with_structure(settings, "diagonal")
    return plain_estimate(rows, settings, steps)


def estimate_with_noise(rows: Rows, settings: Settings, steps: int) -> MapEstimate:
    """A trial estimate that learns the noise, whether or not the fit itself does."""
    rippa = settings.rippa.model_copy(update={"learn_regularization": True})
    return trial_estimate(rows, settings.model_copy(update={"rippa": rippa}), steps)


def _with_structure(settings: Settings, structure: str) -> Settings:
    metric = settings.metric.model_copy(update={"structure": structure, "rank": None})
    return settings.model_copy(update={"metric": metric})


def _short_scales(parameters: KernelParameters) -> Iterator[KernelParameters]:
    """Starts with short length scales for one or two inputs. From long ones a ripple looks like noise."""
    free, scales = parameters.free, parameters.free["scales"]
    parameters = parameters.having(
        trend=free["trend"].clamp(max=-1.5), noise=-2.5 if "noise" in free else None
    )
    likely = scales.argsort(descending=True).tolist()
    yield parameters.having(scales=torch.full_like(scales, 0.7))
    for columns in [*combinations(likely[:_MOST_SINGLES], 1), *combinations(likely[:_MOST_PAIRED], 2)]:
        start = scales.clamp(max=-1.0)
        start[list(columns)] = math.log(len(scales)) / 2 + 1.0
        yield parameters.having(scales=start)


def _with_second_scale(parameters: KernelParameters) -> KernelParameters:
    """A Gaussian for the bulk, and a rougher kernel for what is left."""
    scales = parameters.matrix.norm(dim=0).clamp(min=1e-3).log()
    both = parameters.with_kernel(Kernel("gaussian")).having(
        fine_scales=scales / 2 + 0.7, fine_amplitude=-4.0
    )
    if "entries" in parameters.free:
        return both.having(entries=parameters.free["entries"] * math.exp(_TO_GAUSSIAN))
    return both.having(scales=parameters.free["scales"] + _TO_GAUSSIAN)


def _suits_a_quadratic(rows: Rows) -> bool:
    """Whether there are about as many rows as a quadratic has terms, as in a response-surface design."""
    terms = math.comb(rows.x.shape[1] + 2, 2)
    return (
        terms <= rows.total <= min(_ROWS_PER_QUADRATIC_TERM * terms, _MOST_QUADRATIC_ROWS)
        and Heuristic.QUADRATIC.is_on
    )


def _with_quadratic_trend(parameters: KernelParameters) -> KernelParameters:
    """A start at which the trend explains nearly all, and the kernel next to nothing."""
    zeros = torch.zeros_like(parameters.slopes)
    return parameters.having(scales=zeros - 1.5, trend=zeros + 0.5, curvature=zeros)


def _additive_inputs(rows: Rows) -> list[int]:
    """Those with enough values for a curve, or none if the table does not suit an additive term."""
    inputs = (_distinct_values(rows) >= _VALUES_PER_TERM).nonzero()[:, 0].tolist()
    fewest, most = _ROWS_TO_WARP * (rows.x.shape[1] + 1), _MOST_ROWS_PER_ADDITIVE_INPUT * len(inputs)
    return inputs if len(inputs) >= _LEAST_ADDITIVE_INPUTS and fewest <= rows.total <= most else []


def _distinct_values(rows: Rows) -> Tensor:
    return 1 + (rows.x.sort(0).values.diff(dim=0) > 1e-9).sum(0)


def _warp_terms(rows: Rows, knots: int) -> tuple[int, ...]:
    """How many terms each input's warp gets. With more it could fit few levels exactly, and stray between."""
    if rows.total < _ROWS_TO_WARP * (rows.x.shape[1] + 1):
        return ()
    most = max(1, min(_MOST_TERMS, knots - 1, rows.total // (_ROWS_PER_TERM * rows.x.shape[1])))
    return tuple((_distinct_values(rows) // _VALUES_PER_TERM).clamp(max=most).tolist())
