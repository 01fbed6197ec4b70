"""A made-up model with two deep first layers of awkward sizes, and a submodel without one."""

from dataclasses import replace
from itertools import pairwise

import torch
from helpers import uniform
from rough_model import X, rough_model

from vkoga2l.data.schema import Schema
from vkoga2l.model.parts import KernelPart, Quadratic, Trend
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.submodel import Submodel
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.networks import Activation, DeepNetwork, linearization
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform

KERNEL = Kernel("matern", 2)


def random_network(widths, bumps=12):
    shapes = list(enumerate(pairwise(widths)))
    return DeepNetwork(
        tuple(Activation(uniform(inputs, bumps, seed=seed) / 2) for seed, (inputs, _) in shapes),
        tuple(uniform(*shape, seed=seed + 9) * (2 / shape[0]) ** 0.5 for seed, shape in shapes),
    )


def random_expansion(width, rank, outputs, size=70):
    shapes = (rank, width), (size, rank), (size, outputs), (size, rank)
    matrix, centers, coefficients, logs = (uniform(*shape, seed=seed) for seed, shape in enumerate(shapes))
    return KernelPart(matrix, KERNEL, centers, coefficients / 5, logs.exp())


def deep_model(x=X, schema=None, hidden=(21, 40)):
    inputs, every, ones = x.shape[1], torch.arange(3), x.new_ones(3)
    scaling = Scaling.fit(x, "standard")
    wide, narrow = random_network([inputs, *hidden, 7]), random_network([inputs, 5, 2], bumps=24)

    def submodel(network, targets, *parts):
        made = Submodel(scaling, None, targets, parts, "full", 0.1, network)
        if network is None:
            return made
        return replace(made, linearization=linearization(network, parts[0].matrix, scaling(x)))

    def term(role, embedding):
        return VarianceTerm(
            role, scaling, embedding, KERNEL, embedding(scaling(x[:9])), 1e-3, None, every, ones / 50
        )

    curvatures = uniform(7, 7, 3) / 50
    polynomials = Trend(uniform(3), uniform(7, 3)), Quadratic(curvatures + curvatures.transpose(0, 1))
    submodels = (
        submodel(wide, every, random_expansion(7, 5, 3), *polynomials),
        submodel(None, every[:2], random_expansion(inputs, 2, 2)),
        submodel(narrow, every[1:], random_expansion(2, 2, 2)),
    )
    terms = (
        term("fit", Embedding(uniform(5, 7), network=wide)),
        term("base", Embedding(uniform(2, 2), network=narrow)),
        term("gaps", Embedding(uniform(2, inputs))),
    )
    predictor = Predictor(submodels, TargetTransform(ones, 2 * ones, ones), terms, ones / 100)
    schema = schema or Schema.numeric(inputs, 3)
    shares = torch.arange(1.0, len(schema.inputs) + 1, dtype=x.dtype)[None]
    return SavedModel(schema, predictor, "auto", len(x), 70, *x.aminmax(dim=0), shares / shares.sum())


def units_model():
    """Hidden units alone, with inverse scales, and a variance term on the same units."""
    saved, every = rough_model(), torch.arange(3)
    submodel = saved.predictor.submodels[0]
    part = replace(submodel.parts[0], expansion=random_expansion(5, 4, 3), slopes=uniform(2, 3))
    embedding = Embedding(part.expansion.matrix, units=part.units)
    term = replace(
        saved.predictor.variance_terms[0], embedding=embedding, kernel=KERNEL, centers=part.expansion.centers
    )
    submodels = (replace(submodel, targets=every, parts=(part,)),)
    predictor = replace(
        saved.predictor, submodels=submodels, variance_terms=(term,), local_scales=(), tails=None
    )
    return replace(saved, predictor=predictor)
