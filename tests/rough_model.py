"""A made-up model with every kind of part and variance term, both links, bounds and local scales."""

import torch
from helpers import uniform

from vkoga2l.data.schema import Schema
from vkoga2l.model.local_scale import FIRST_INPUT, LAYER_VARIANCE, PREDICTION, LocalScale
from vkoga2l.model.parts import KernelPart, NonlinearPart, Quadratic, Trend
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.submodel import Submodel
from vkoga2l.model.variance_term import VarianceTerm
from vkoga2l.numerics.covariance import KernelSum, Scale
from vkoga2l.numerics.embedding import Embedding
from vkoga2l.numerics.hidden_units import HiddenUnits
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import UNBOUNDED, TargetTransform

X = 3 * uniform(50, 3, seed=9)


def rough_model():
    numbers, kernel, scaling, every = (
        X.new_tensor,
        Kernel("matern", 2),
        Scaling.fit(X, "robust"),
        torch.arange(3),
    )
    units = HiddenUnits(3 * uniform(3, 2, seed=1), uniform(2, seed=2))
    expansion = KernelPart(uniform(4, 5, seed=3), kernel, uniform(70, 4, seed=4), uniform(70, 2, seed=5) / 5)
    layer = NonlinearPart(units, expansion, uniform(2, seed=6), uniform(2, 2, seed=7))
    plain = KernelPart(uniform(2, 3, seed=8), kernel, uniform(9, 2, seed=9), uniform(9, 3, seed=10) / 5)
    curvatures = uniform(3, 3, 3, seed=11) / 10
    submodels = (
        Submodel(scaling, None, every[::2], (layer, Trend(uniform(2), uniform(3, 2))), "diagonal", 0.1),
        Submodel(
            scaling, None, every, (plain, Quadratic(curvatures + curvatures.transpose(0, 1))), "full", 0.1
        ),
    )

    def term(role, embedding, covariance, **more):
        centers = embedding(scaling(X[:9]))
        return VarianceTerm(
            role, scaling, embedding, covariance, centers, 1e-3, None, every, numbers([1, 2, 3]) / 50, **more
        )

    terms = (
        term("fit", Embedding(uniform(6, 3, seed=12)), KernelSum((Scale(kernel, 2, 1.0),), 0.5, quadratic=3)),
        term("gaps", Embedding(uniform(1, 3, seed=13)), kernel),
        term(
            "layer",
            Embedding(uniform(5, 5, seed=14), None, units),
            KernelSum((Scale(kernel, 3, 0.7),), 1.0, modulated=True),
            log_noise=Trend(numbers([-3]), uniform(5, 1, seed=15)),
        ),
    )
    features = torch.tensor([PREDICTION, LAYER_VARIANCE, FIRST_INPUT + 1])
    knots = numbers([[-1, 0, 1], [-7, -5, -3], [-1, -1, 0.5]])
    scale = LocalScale(scaling, every[:2], features, knots, uniform(3, 3, seed=16), numbers([0.05, 1]))
    transform = TargetTransform(
        numbers([1, 0.5, 0]),
        numbers([2, 3, 0.3]),
        numbers([1, 0, 0]),
        asymptotes=numbers([[0, 10, 0], [0, 110, 0]]),
        bounds=numbers([[0, -UNBOUNDED, -UNBOUNDED], [UNBOUNDED, UNBOUNDED, 1.1]]),
    )
    predictor = Predictor(
        submodels, transform, terms, numbers([1, 2, 3]) / 100, (scale,), numbers([0.9, 0, 0.3])
    )
    return SavedModel(
        Schema.numeric(3, 3), predictor, "auto", 50, 70, *X.aminmax(dim=0), torch.eye(3).double()
    )
