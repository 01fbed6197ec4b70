"""The fit: scaled rows → A → centers → coefficients → surrogate. Every entry point comes through here."""

from dataclasses import dataclass

import torch

from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.few_rows.search import choose_shape
from vkoga2l.fitting.geometry import Geometry, initial_geometry
from vkoga2l.fitting.least_squares import Candidate
from vkoga2l.fitting.many_rows import learn_from_batches
from vkoga2l.fitting.packing import finish
from vkoga2l.fitting.preparation import Prepared
from vkoga2l.model.record import Record
from vkoga2l.numerics.linalg import FactorizationError
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.rows import concatenated
from vkoga2l.settings.fit import Settings


@dataclass(frozen=True)
class Fit:
    record: Record
    model: Candidate  # The same on the runtime's device, with what its nested models need.
    validation_nmse: float
    stop: str  # Why there are no more centers: centers, rows, residual, power or target.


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
    split, monitor, variance = prepared.split, runtime.monitor, prepared.variance
    branch, learned, hidden = saved.network.leading() if saved else None, None, 0.0
    if settings.are_few(split.total):
        rows = concatenated([rows.gathered(rows.total) for rows in split.parts])
        start = initial_geometry(
            rows, settings.metric, settings.warp, settings.kernel, settings.rippa.regularization
        )
        chosen, hidden = choose_shape(start, rows, settings, monitor, Geometry.of(branch) if branch else None)
        chosen, hidden = runtime.world.from_first((chosen.on("cpu"), hidden))
        branch, learned = None, chosen.on(runtime.device)
    if settings.refine.enabled and not settings.refines:
        monitor.notice("Refinement needs least squares, so least_squares.enabled=false switches it off too.")
    member = learn_from_batches(split, prepared.scaling, variance, settings, runtime, learned, branch)
    assert (model := member.nested)
    target, stop = settings.greedy.target_error, member.stop
    nmse = (model.error + hidden) / variance
    if target and nmse <= target:
        stop = "target"
    elif target:
        monitor.notice(
            f"greedy.target_error={target:g} was not met: {model.size:,} centers reach {nmse:.3g}. "
            "More centers or more rows may help."
        )
    honest = member.held_out.errors * (1 + hidden / (model.error + NEGLIGIBLE)) ** 0.5
    return Fit(finish(member, honest, prepared, settings.method), model, nmse, stop)
