"""The paper's road, with what method=auto adds: learn A, pick centers, refine them, fit the coefficients."""

from functools import partial

from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.earlier_runs import kernel_by_trial
from vkoga2l.fitting.geometry import Geometry, initial_geometry
from vkoga2l.fitting.greedy_pass import Given
from vkoga2l.fitting.least_squares import Split
from vkoga2l.fitting.member import Member
from vkoga2l.fitting.pilot import start_from_pilot
from vkoga2l.fitting.rippa.end_of_training import GreedyCallback
from vkoga2l.fitting.rippa.stage import learn_first_layer
from vkoga2l.fitting.sizing import ModelBuilder
from vkoga2l.model.submodel import Submodel
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.settings.fit import Settings


def learn_from_batches(
    split: Split,
    scaling: Scaling,
    variance: float,
    settings: Settings,
    runtime: Runtime,
    learned: Geometry | None = None,
    saved: Submodel | None = None,
) -> Member:
    """A `learned` geometry needs no more epochs. Nor does a `saved` branch, whose centers come first.

    `variance` is that of the scaled targets, to which greedy.target_error refers.
    """
    given = widths = None
    if saved:
        learned = Geometry.of(saved).on(runtime.device)
        given = _saved_centers(saved, settings, runtime)
        if saved.leading.inverse_scales is not None:
            widths = saved.leading.inverse_scales.to(runtime.device)
    start = learned or _start(split, settings, runtime)
    by_trial = settings.kernel.by_trial and settings.kernel.family == "auto" and not learned
    adjust = partial(kernel_by_trial, split=split, settings=settings) if by_trial else None
    greedy = GreedyCallback(settings, _given=given, _adjust=adjust)
    learn_first_layer(start, learned is not None, split.fitting, greedy, runtime)
    builder = ModelBuilder(greedy.geometry, greedy.selection, split, settings, runtime, widths)
    return builder.member(builder.within_budget(variance), scaling)


def _start(split: Split, settings: Settings, runtime: Runtime) -> Geometry:
    rows, noise = split.fitting, settings.rippa.regularization
    geometry = initial_geometry(rows, settings.metric, settings.warp, settings.kernel, noise)
    wide = rows.x.shape[1] >= settings.pilot.min_inputs
    if settings.pilot.enabled and wide and geometry.structure in ("full", "rectangular"):
        return start_from_pilot(geometry, rows, settings.pilot.steps, settings.seed, runtime.monitor)
    return geometry


def _saved_centers(saved: Submodel, settings: Settings, runtime: Runtime) -> Given:
    """The centers, with the values whose regularized interpolant is the saved model."""
    centers, coefficients = saved.leading.centers, saved.leading.coefficients
    if len(centers) > settings.greedy.max_centers:
        raise InputError(
            f"greedy.max_centers must be at least {len(centers)}, as many as the init_from model has"
        )
    if saved.leading.inverse_scales is not None and not settings.least_squares.enabled:
        runtime.monitor.notice("Widths need least squares, so those of the saved model are dropped.")
    elif len(centers) == settings.greedy.max_centers and not settings.least_squares.enabled:
        runtime.monitor.notice(
            "The saved model has greedy.max_centers already, so it is unchanged. Raise that."
        )
    penalty = settings.greedy.penalty(saved.regularization)
    values = saved.leading.translates.combine(centers, coefficients) + penalty * coefficients
    return centers.to(runtime.device), values.to(runtime.device)
