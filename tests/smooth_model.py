"""A made-up model with every kernel and every option of an expansion, and findings for it."""

from dataclasses import replace

import numpy as np
import torch
from helpers import KERNELS, uniform

from vkoga2l.data.dataset import Dataset
from vkoga2l.data.schema import Schema
from vkoga2l.model.parts import KernelPart, Trend
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.submodel import Submodel
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.covariance import KernelSum, Scale
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform
from vkoga2l.numerics.warp import Warp
from vkoga2l.reporting.findings import Findings
from vkoga2l.reporting.rows import KeptRows

X = uniform(60, 3, seed=9) * 3


def every_kind_of_part(targets=3, size=12):
    """Random numbers, in the shape of a model."""
    x, all_targets = X, torch.arange(targets)
    plain, logged = Scaling.fit(x, "tanh"), Scaling.fit(x / 9, "robust", torch.tensor([0, 0.1, 0]).double())
    warp = Warp.identity(logged(x / 2), 5).reshaped(uniform(3, 5))

    def part(kernel, outputs, seed, is_plain=False):
        shapes = (2, 3), (size, 2), (size, outputs), (size, 2), (size, 2, outputs)
        a, centers, coefficients, inverse_scales, derivative_coefficients = (
            uniform(*s, seed=seed + n) for n, s in enumerate(shapes)
        )
        return KernelPart(
            a,
            kernel,
            centers,
            coefficients / 9,
            *(() if is_plain else (inverse_scales.exp(), derivative_coefficients / 9)),
        )

    first = (part(KERNELS[2], targets, 0, True), Trend(uniform(targets), uniform(3, targets) / 9))
    second = tuple(part(kernel, 2, 5 * seed) for seed, kernel in enumerate(KERNELS))
    submodels = (
        Submodel(logged, warp, all_targets, first, "rectangular", 0.1),
        Submodel(plain, None, torch.tensor([0, 2]), second, "rectangular", 0.1),
    )
    kernel = KernelSum((Scale(KERNELS[4], 2, 0.7), Scale(KERNELS[1], 1, 0.3)), 0.5)
    embedding, ones = Embedding(uniform(5, 3), warp), torch.ones(targets).double()
    root = (uniform(size, size).triu() / size).float().double()
    term = VarianceTerm("fit", logged, embedding, kernel, uniform(size, 5), 1e-3, root, all_targets, ones / 9)
    gaps = replace(term, kernel=KERNELS[0], coefficient_root=None, targets=all_targets[1:2], signal=ones[:1])
    term = replace(term, center_noise=10 ** (3 * uniform(size, seed=3)))
    transform = TargetTransform(5 * ones, ones / 3, torch.tensor([1, 0.5, 0]).double()[all_targets % 3])
    return Predictor(submodels, transform, (term, gaps), ones / 10)


def findings_of(predictor, **more):
    """Test rows that the model misses by more, the later the row and the target."""
    count, schema = len(predictor.noise), Schema.numeric(3, len(predictor.noise))
    y = predictor.mean(X).numpy() + np.outer(np.arange(60), np.arange(1, count + 1)) * 1e-5
    kept = KeptRows(Dataset(schema, X[:20].numpy(), y[:20], X[20:].numpy(), y[20:], [], **more))
    saved = SavedModel(schema, predictor, "auto", 20, 12, *X.aminmax(dim=0), torch.ones(1, 3).double() / 3)
    metrics = {"val/nmse": 0.01, "val/nmse_new": 0.2, "rows/train": 20, "centers": 12, "seconds/fit": 1}
    metrics |= {f"val/nmse/{name}": number / count / 10 for number, name in enumerate(schema.targets)}
    rows = kept.held_out(predictor, np.arange(0), y[:0])
    return Findings(saved, metrics, {}, [], "rows", rows, kept.sample, kept.gradients, "levels")
