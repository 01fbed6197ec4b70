"""From the ensembles of all targets to one saved model on the CPU, and the errors to report with it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from vkoga2l.fitting.assembly.error_bars import fit_error_bars
from vkoga2l.fitting.assembly.levels import level_terms
from vkoga2l.fitting.assembly.unexplored import beyond_range_terms, off_axis_terms
from vkoga2l.fitting.assembly.validation_errors import ValidationErrors, validation_errors
from vkoga2l.fitting.selection import Ensemble
from vkoga2l.fitting.training_data import TableFacts, TrainingData
from vkoga2l.model.inspection import importance
from vkoga2l.model.predictive import Predictive
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.storage.layout import flatten
from vkoga2l.model.submodel import Submodel
from vkoga2l.numerics.networks import linearization
from vkoga2l.settings.fit import Settings

_MIXED_ROWS = 256
# A discrepancy keeps at least this share of its variance, so that the bars still grow away from its rows.
_LEAST_SHARE = 0.1


@torch.no_grad()
def assemble(
    ensembles: list[Ensemble], data: TrainingData, settings: Settings
) -> tuple[SavedModel, ValidationErrors]:
    """Add up the members and the base model, give them error bars, and rank the inputs."""
    table, weighted, terms, local_scales = data.table, [], [], []
    zeros = torch.zeros(5, len(data.targets), dtype=torch.float64, device="cpu")
    noise, noise_estimate, noise_error, tails, base_factors = zeros
    for ensemble in ensembles:
        targets = ensemble.data.targets
        for member, weights in zip(ensemble.members, ensemble.weights, strict=True):
            weighted.append(
                member.submodel().weighted(torch.zeros_like(noise).index_copy_(0, targets, weights))
            )
        bars = fit_error_bars(ensemble, settings.error_bars.local)
        noise[targets], tails[targets] = bars.noise, bars.tails
        noise_estimate[targets], noise_error[targets] = bars.noise_estimate, bars.noise_error
        terms += bars.terms
        local_scales += bars.local_scales
        base_factors[targets] = ensemble.base_factors()
    submodels = tuple(_without_idle_directions(submodel, table) for submodel in weighted if submodel)
    predictor = Predictor(
        submodels,
        table.transforms.targets,
        tuple(terms),
        noise,
        tuple(local_scales),
        tails if tails.any() else None,
        noise_estimate,
        noise_error,
    )
    size = max(member.size for ensemble in ensembles for member in ensemble.members)
    low, high, sample = table.low, table.high, table.sample
    if (base := table.base) and base_factors.any():
        # A handful of expensive runs cannot rank the inputs, but mixing their values gives rows enough.
        picks = np.random.default_rng(0).integers(len(sample), size=(_MIXED_ROWS, sample.shape[1]))
        sample = sample.gather(0, torch.from_numpy(picks))
        factors = base_factors * table.transforms.per_unit_of(base.predictor.transform)
        predictor = _with_base(predictor, base.predictor, factors, sample)
        size, low, high = size + base.centers, low.minimum(base.low), high.maximum(base.high)

    between, between_mse = level_terms(predictor, ensembles, table)
    off_axis, off_axis_mse = off_axis_terms(predictor, table)
    if off_axis_mse is not None:
        between_mse = off_axis_mse + (0 if between_mse is None else between_mse)
    ranking = importance(predictor, sample, table.schema.spans)
    has_network = any(submodel.network for submodel in predictor.submodels)
    gaps = *between, *off_axis, *beyond_range_terms(table, low, high, ranking, has_network)
    predictor = replace(predictor, variance_terms=(*predictor.variance_terms, *gaps))
    model = SavedModel(
        table.schema,
        predictor,
        settings.method,
        data.total,
        size,
        low,
        high,
        ranking,
        table.success,
        table.rules,
        classifiers=table.classifiers,
        curve_ends=table.curve_ends,
    )
    flatten(vars(model))  # Refuses numbers that are not finite.
    return model, validation_errors(ensembles, table, between_mse)


def _with_base(discrepancy: Predictor, base: Predictor, factors: Tensor, x: Tensor) -> Predictor:
    """The discrepancy plus `factors` (q,) times the base, without the noise of the base's runs.

    The held-out errors that scaled the discrepancy's bars include the base's error. So its variance
    gives up as much as the base's adds on the rows `x`.
    """
    total, of_base = _mean_total(discrepancy, x), Predictive(base)
    # The base's local scales are not carried over, so its terms take their mean.
    squares = factors**2 * of_base.local_factors(x).mean(0)
    added = squares * (_mean_total(base, x) - base.noise)
    share = (1 - added / total).nan_to_num(1.0).clamp(min=_LEAST_SHARE)
    terms = [term if term.role == "layer" else term.weighted(share) for term in discrepancy.variance_terms]
    inherited = (term for term in base.variance_terms if term.role != "layer")
    terms += [replace(term, role="base").weighted(squares) for term in inherited]
    submodels = filter(None, (submodel.weighted(factors) for submodel in base.submodels))
    return replace(
        discrepancy,
        submodels=(*discrepancy.submodels, *submodels),
        variance_terms=tuple(filter(None, terms)),
        noise=share * discrepancy.noise,
        noise_estimate=None if discrepancy.noise_estimate is None else share * discrepancy.noise_estimate,
    )


def _mean_total(predictor: Predictor, x: Tensor) -> Tensor:
    """(q,): the mean variance of a run at the rows x, without the local scales."""
    return Predictive(replace(predictor, local_scales=())).moments(x).total.mean(0)


def _without_idle_directions(submodel: Submodel, table: TableFacts) -> Submodel:
    """Takes from A the directions in which no input can vary, which would pass for ones that matter.

    They are the constant inputs, and for each category the sum of its one-hot inputs. Removing them
    moves all rows alike. A network has no such A, and gets its linearization instead.
    """
    if submodel.network:
        u = submodel.scaling(table.sample[:_MIXED_ROWS])
        metric = linearization(submodel.network, submodel.leading.matrix, u)
        return replace(submodel, linearization=_cleared(metric, submodel.scaling, submodel, table))
    if submodel.is_nonlinear:
        return submodel
    part = submodel.leading
    matrix = _cleared(part.matrix, submodel.warped, submodel, table)
    cleared, anywhere = replace(part, matrix=matrix.contiguous()), submodel.warped(table.sample[:1])
    offset = anywhere @ part.projection - anywhere @ cleared.projection
    return replace(submodel, parts=(replace(cleared, centers=part.centers - offset), *submodel.parts[1:]))


def _cleared(
    matrix: Tensor, features: Callable[[Tensor], Tensor], submodel: Submodel, table: TableFacts
) -> Tensor:
    """A `matrix` on the `features` of encoded inputs, without its idle directions."""
    matrix = matrix * (submodel.scaling.factor != 0)
    if submodel.structure in ("full", "rectangular"):
        jumps = features(torch.stack([torch.zeros_like(table.low), torch.ones_like(table.low)])).diff(dim=0)[
            0
        ]
        for span in table.schema.spans:
            if span.stop - span.start > 1 and (jumps[span] > 0).all():
                idle = torch.nn.functional.normalize(1 / jumps[span], dim=0)
                matrix[:, span] -= torch.outer(matrix[:, span] @ idle, idle)
    return matrix
