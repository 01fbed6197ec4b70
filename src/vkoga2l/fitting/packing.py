"""Packing the fitted targets into one record on the CPU, with a ranking of the inputs."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from vkoga2l.fitting.blending import Blend, Offer, blend
from vkoga2l.fitting.gaps import between_designs, between_levels
from vkoga2l.fitting.member import Member
from vkoga2l.fitting.preparation import Prepared
from vkoga2l.model.inspection import importance
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.storage.layout import flatten
from vkoga2l.model.submodel import Submodel

_LEAST_RANKING_ROWS = 128


@dataclass(frozen=True)
class Packed:
    record: SavedModel
    # The standardized MSE that new levels add, for each target. Inputs with two levels give no estimate.
    between_levels: Tensor | None


@torch.no_grad()
def pack(blends: list[Blend], prepared: Prepared, method: str, base: SavedModel | None = None) -> Packed:
    schema, noise = prepared.schema, torch.zeros_like(prepared.units.spread)
    for own in blends:
        noise[own.targets] = own.noise
    branches = tuple(_readable(branch, prepared) for own in blends for branch in own.branches)
    terms = [term for own in blends for term in own.terms]
    network = Predictor(branches, prepared.units.transform, tuple(terms), noise)
    size, low, high, sample = max(own.size for own in blends), prepared.low, prepared.high, prepared.sample
    if base and any(own.base_factors.any() for own in blends):
        network = _with_base(network, base.predictor, blends, prepared)
        size, low, high = size + base.centers, low.minimum(base.low), high.maximum(base.high)
        terms = list(network.variance_terms)
    shares = importance(network, _recombined(sample) if base else sample, schema.spans)

    added = []
    ceilings = noise.new_full((len(prepared.levels), len(noise)), torch.inf)
    for own in blends:
        if own.at_new_levels is not None:
            ceilings[:, own.targets] = own.at_new_levels
    for (column, levels), ceiling in zip(prepared.levels.items(), ceilings, strict=True):
        term, mse = between_levels(network, column, levels, prepared.sample, ceiling)
        terms.append(term)
        added += [mse] * (len(levels) > 2)
    if prepared.designs is not None:
        effects = shares.repeat_interleave(
            torch.tensor([column.width for column in schema.inputs], device="cpu"), 1
        )
        for own in blends:
            terms.append(
                between_designs(own, prepared.designs, prepared.design_inputs, effects[own.targets].mean(0))
            )

    network = replace(network, variance_terms=tuple(terms))
    record = SavedModel(schema, network, method, prepared.split.total, size, low, high, shares)
    flatten(vars(record))
    return Packed(record, torch.stack(added).sum(0) if added else None)


def _with_base(network: Predictor, base: Predictor, blends: list[Blend], prepared: Prepared) -> Predictor:
    factors = prepared.units.per_unit_of(base.transform)
    for own in blends:
        factors[own.targets] *= own.base_factors
    branches = filter(None, (branch.weighted(factors) for branch in base.submodels))
    terms = filter(None, (replace(term, role="base").weighted(factors**2) for term in base.variance_terms))
    noise = network.noise + factors**2 * base.noise
    return Predictor(
        (*network.submodels, *branches), network.transform, (*network.variance_terms, *terms), noise
    )


def _recombined(sample: Tensor) -> Tensor:
    """A handful of expensive runs cannot rank the inputs, but mixing their values gives rows enough."""
    if len(sample) >= _LEAST_RANKING_ROWS:
        return sample
    picks = np.random.default_rng(0).integers(len(sample), size=(_LEAST_RANKING_ROWS, sample.shape[1]))
    return sample.gather(0, torch.from_numpy(picks))


def finish(member: Member, prepared: Prepared, method: str) -> SavedModel:
    """The record of one member that serves all targets."""
    judged, targets = prepared.split.judged(prepared.plan.judged_rows), member.branch.targets
    whole = blend([Offer.of(targets, member, judged)], targets, judged, prepared.designs is not None)
    return pack([whole], prepared, method).record


def _readable(branch: Submodel, prepared: Prepared) -> Submodel:
    """Takes from A the directions in which no input can vary, which would pass for ones that matter.

    They are the constant inputs, and for each category the sum of its one-hot inputs. Removing them
    moves all rows alike.
    """
    part = branch.leading
    matrix = part.matrix * (branch.scaling.factor != 0)
    if branch.structure in ("full", "rectangular"):
        ends = torch.stack([torch.zeros_like(prepared.low), torch.ones_like(prepared.low)])
        jumps = branch.warped(ends).diff(dim=0)[0]
        for span in prepared.schema.spans:
            if span.stop - span.start > 1 and (jumps[span] > 0).all():
                idle = torch.nn.functional.normalize(1 / jumps[span], dim=0)
                matrix[:, span] -= torch.outer(matrix[:, span] @ idle, idle)
    cleared, anywhere = replace(part, matrix=matrix.contiguous()), branch.warped(prepared.sample[:1])
    offset = anywhere @ part.projection - anywhere @ cleared.projection
    return replace(branch, parts=(replace(cleared, centers=part.centers - offset), *branch.parts[1:]))
