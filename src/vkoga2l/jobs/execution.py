"""A job from start to end on one rank: load, fit, test, and (on rank 0) fill the run's folder."""

import time
import zlib
from dataclasses import replace

import numpy as np
import torch

from vkoga2l.data.dataset import Dataset
from vkoga2l.engine.runtime import Runtime
from vkoga2l.files import ensure_writable
from vkoga2l.fitting.pipeline import Fit, fit
from vkoga2l.fitting.preparation.input_rules import target_sum_notices
from vkoga2l.fitting.preparation.prepare import prepare
from vkoga2l.fitting.strategies.vkoga.greedy import nested_posterior
from vkoga2l.jobs.dashboard import Dashboard
from vkoga2l.jobs.evaluation import Evaluation
from vkoga2l.jobs.folder import opened_folder, write_results
from vkoga2l.jobs.job import Job
from vkoga2l.jobs.summary import closing_summary
from vkoga2l.model.storage.file import write_model
from vkoga2l.numerics.rows import Rows
from vkoga2l.reporting.findings import Findings
from vkoga2l.reporting.rows import KeptRows
from vkoga2l.wording import listed


def run(job: Job, runtime: Runtime) -> None:
    world = runtime.world
    job = replace(job, folder=world.from_first(job.folder))
    if world.rank == 0:
        ensure_writable(job.folder)
    (dataset, saved), base = job.take_inputs(world), job.base()
    prints = world.from_every(_fingerprint(dataset)) if dataset.is_share else [_fingerprint(dataset)]
    # A trial, so that a bad callback is refused before any work.
    job.make_callbacks()
    runtime.make_callbacks = job.make_callbacks
    runtime.checkpoints, runtime.fingerprint = job.folder / "checkpoints", " ".join(prints)
    test = _test_rows(dataset, runtime)
    rows = sum(world.from_every(len(dataset.x))) if dataset.is_share else len(dataset.x)
    kept = KeptRows(dataset) if world.rank == 0 else None

    began = time.perf_counter()
    data = prepare(dataset, job.settings, runtime, saved, base)
    notices = dataset.notices + runtime.monitor.notices
    del dataset  # From here on a rank holds only its share.
    preparing = time.perf_counter() - began
    with opened_folder(job, runtime, rows):
        began = time.perf_counter() - preparing  # Starting a logger is no part of the fit.
        monitor = runtime.monitor
        for notice in notices:
            monitor.notice(notice)
        result = fit(data, job.settings, runtime)
        metrics = {
            "centers": result.model.centers,
            "kernel_terms": result.model.kernel_terms,
            "seconds/fit": time.perf_counter() - began,
            "rows/train": rows,
            "rows/test": test.total,
            **_validation_metrics(result),
        }
        nested = nested_posterior(result.leader, job.settings, monitor)
        metrics |= {f"seconds/{stage}": seconds for stage, seconds in monitor.seconds.items()}
        _note_idle_options(job, runtime)
        _note_rounding(result, runtime)
        if world.rank == 0:
            write_model(result.model, job.folder / "model.safetensors")
        if test.total:
            evaluation = Evaluation(result, test)
            metrics |= evaluation.metrics()
            if nested:
                evaluation.log_curves(nested, monitor)
        if kept and isinstance(monitor, Dashboard):
            validation = result.errors
            held_out = kept.held_out(
                result.model.predictor, validation.rows.numpy(), validation.predicted.numpy()
            )
            for notice in target_sum_notices(held_out.y, held_out.predicted, result.model.schema.targets):
                monitor.notice(notice)
            findings = Findings(
                result.model,
                metrics,
                dict(monitor.history),
                monitor.notices,
                result.stop,
                held_out,
                kept.sample,
                kept.gradients,
                validation.new,
                kept.has_groups,
                kept.failed,
                data.table.glitches,
                tuple(validation.rounding.isfinite().nonzero()[:, 0].tolist()),
                tuple(result.leader.data.targets.tolist()),
            )
            write_results(findings, job.folder, monitor)
            print(closing_summary(findings, job.folder))


def _test_rows(dataset: Dataset, runtime: Runtime) -> Rows:
    """Their counts become their weights. They always have some, as only some shares may hold copies."""
    x, y = torch.from_numpy(dataset.x_test), torch.from_numpy(dataset.y_test)
    counts = (
        torch.ones_like(y[:, 0]) if dataset.test_counts is None else torch.from_numpy(dataset.test_counts)
    )
    return Rows.share_of(x, y, runtime.world, runtime.device, counts[:, None], is_share=dataset.is_share)


def _validation_metrics(result: Fit) -> dict[str, float]:
    validation, metrics = result.errors, {}
    for name, nmse in (("val/nmse", validation.nmse), ("val/nmse_new", validation.new_nmse)):
        if nmse is not None:
            metrics[name] = validation.mean(nmse)
            each = zip(result.model.schema.targets, nmse.nan_to_num(0.0).tolist(), strict=True)
            metrics |= {f"{name}/{target}": value for target, value in each if len(nmse) > 1}
    return metrics


def _note_idle_options(job: Job, runtime: Runtime) -> None:
    if not runtime.trained and (runtime.make_callbacks() or job.trainer.lightning_arguments()):
        runtime.monitor.notice(
            "This fit needed no training epoch, so callbacks and Trainer arguments had no step to act on."
        )


def _note_rounding(result: Fit, runtime: Runtime) -> None:
    is_rounded = result.errors.rounding.isfinite() & (result.leader.data.table.transforms.target_std > 0)
    if names := [result.model.schema.targets[target] for target in is_rounded.nonzero()[:, 0].tolist()]:
        runtime.monitor.notice(
            f"Graded {listed(names)} as constant, and left that out of the nmse: the training values differ "
            "only by rounding. If those last digits matter, subtract the common value."
        )


def _fingerprint(dataset: Dataset) -> str:
    parts = dataset.x, dataset.y, dataset.weights, dataset.groups, dataset.jacobian, dataset.counts
    checksums = (zlib.crc32(np.ascontiguousarray(part).data) for part in parts if part is not None)
    return "-".join(map(str, [*dataset.x.shape, *checksums]))
