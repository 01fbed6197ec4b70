"""The fit: scaled rows → A → centers → coefficients → surrogate. Every entry point comes through here."""

from dataclasses import dataclass
from functools import partial

import torch

from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.few_rows.search import choose_shape
from vkoga2l.fitting.geometry import Geometry, initial_geometry
from vkoga2l.fitting.greedy_pass import Given, GreedyPass
from vkoga2l.fitting.least_squares import Candidate, LeastSquares
from vkoga2l.fitting.packing import finish
from vkoga2l.fitting.pilot import start_from_pilot
from vkoga2l.fitting.preparation import Prepared
from vkoga2l.fitting.rippa.end_of_training import GreedyCallback
from vkoga2l.fitting.rippa.stage import learn_first_layer
from vkoga2l.fitting.sizing import ModelBuilder
from vkoga2l.fitting.smoothness import choose_smoothness
from vkoga2l.model.record import Record
from vkoga2l.numerics.linalg import FactorizationError
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.rows import Rows
from vkoga2l.settings.fit import Settings


@dataclass(frozen=True)
class Fit:
    record: Record
    model: Candidate  # The same on the runtime's device, with what its nested models need.
    validation_nmse: float
    stop: str  # Why there are no more centers: centers, rows, residual, power or target.


@dataclass(frozen=True)
class _Start:
    """What is settled before Lightning starts."""

    geometry: Geometry
    learned: bool = False
    hidden_error: float = 0.0  # What validation misses because its rows also chose the geometry.
    given: Given | None = None


def fit(prepared: Prepared, settings: Settings, runtime: Runtime, saved: Record | None = None) -> Fit:
    try:
        # The caller may have switched gradients off.
        with torch.inference_mode(False), torch.enable_grad():
            return _fit(prepared, settings, runtime, saved)
    except (FactorizationError, FloatingPointError, torch.linalg.LinAlgError) as error:
        raise InputError(
            "the fit ran into numbers that are not finite; lower the learning rates, or use "
            "scaling.inputs=robust and scaling.target=true"
        ) from error


def _fit(prepared: Prepared, settings: Settings, runtime: Runtime, saved: Record | None) -> Fit:
    split, monitor = prepared.split, runtime.monitor
    start = _start(prepared, settings, runtime, saved)

    smoothen = partial(
        choose_smoothness,
        split=split,
        greedy_pass=GreedyPass(settings.greedy, settings.blocks),
        solver=LeastSquares.of(settings),
        refines=settings.refines,
        monitor=monitor,
    )
    open_kernel = settings.kernel.family == "auto" and not start.learned
    greedy = GreedyCallback(settings, _given=start.given, _adjust=smoothen if open_kernel else None)
    learn_first_layer(start.geometry, start.learned, split.fitting, greedy, runtime)

    if settings.refine.enabled and not settings.refines:
        monitor.notice("Refinement needs least squares, so least_squares.enabled=false switches it off too.")
    builder = ModelBuilder(greedy.geometry, greedy.selection, split, settings, runtime)
    model = builder.within_budget(prepared.variance, start.hidden_error)
    target, stop = settings.greedy.target_error, greedy.selection.stop
    nmse = (model.error + start.hidden_error) / prepared.variance
    if target and nmse <= target:
        stop = "target"
    elif target:
        monitor.notice(
            f"greedy.target_error={target:g} was not met: {model.size:,} centers reach {nmse:.3g}. "
            "More centers or more rows may help."
        )
    errors, variances = builder.held_out(model)
    honest = errors * (1 + start.hidden_error / (model.error + NEGLIGIBLE)) ** 0.5
    return Fit(finish(model, honest, variances, prepared, settings.method), model, nmse, stop)


def _start(prepared: Prepared, settings: Settings, runtime: Runtime, saved: Record | None) -> _Start:
    split = prepared.split
    geometry = initial_geometry(
        split.fitting, settings.metric, settings.warp, settings.kernel, settings.rippa.regularization
    )
    earlier = _saved_geometry(saved, runtime) if saved else None
    if settings.are_few(split.total):
        # Too small to be worth sharing out: every rank runs the same search on all rows.
        parts = [rows.gathered(rows.total) for rows in split.parts]
        rows = Rows.whole(torch.cat([part.x for part in parts]), torch.cat([part.y for part in parts]))
        chosen, hidden = choose_shape(geometry, rows, settings, runtime.monitor, earlier)
        chosen, hidden = runtime.world.from_first((chosen.on("cpu"), hidden))
        return _Start(chosen.on(runtime.device), True, hidden)
    if saved and earlier:
        return _Start(earlier, True, given=_saved_centers(saved, earlier, settings, runtime))
    wide = split.fitting.x.shape[1] >= settings.pilot.min_inputs
    if settings.pilot.enabled and wide and geometry.structure in ("full", "rectangular"):
        geometry = start_from_pilot(
            geometry, split.fitting, settings.pilot.steps, settings.seed, runtime.monitor
        )
    return _Start(geometry)


def _saved_geometry(saved: Record, runtime: Runtime) -> Geometry:
    branch = saved.network.leading()
    return Geometry(branch.embedding, branch.leading.kernel, branch.regularization, branch.structure).on(
        runtime.device
    )


def _saved_centers(saved: Record, geometry: Geometry, settings: Settings, runtime: Runtime) -> Given:
    """The centers, with the values whose regularized interpolant is the saved model."""
    centers, coefficients = (
        saved.network.leading().leading.centers,
        saved.network.leading().leading.coefficients,
    )
    if len(centers) > settings.greedy.max_centers:
        raise InputError(
            f"greedy.max_centers must be at least {len(centers)}, as many as the init_from model has"
        )
    if len(centers) == settings.greedy.max_centers and not settings.least_squares.enabled:
        runtime.monitor.notice(
            "The saved model has greedy.max_centers already, so it is unchanged. Raise that."
        )
    values = (
        saved.network.leading().leading.translates.combine(centers, coefficients)
        + settings.greedy.penalty(geometry.regularization) * coefficients
    )
    return centers.to(runtime.device), values.to(runtime.device)
