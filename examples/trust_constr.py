"""scipy's trust-constr on a model, with exact gradients and Hessians of the objective and of a limit."""

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize

from vkoga2l import TwoLayerRegressor

# The lightest beam whose stress is at most 4 has the least width, 0.6, and a height of √2.5.
width, height = np.random.default_rng(0).uniform(0.5, 2, (2, 60))
results = np.column_stack([width * height, 6 / (width * height**2)])
model = TwoLayerRegressor().fit(np.column_stack([width, height]), results)

stress = NonlinearConstraint(
    lambda x: model.predict([x])[0, 1],
    -np.inf,
    4,
    jac=lambda x: model.jacobian([x])[0, 1:],
    hess=lambda x, multipliers: multipliers[0] * model.hessian([x])[0, 1],
)
found = minimize(
    lambda x: model.predict([x])[0, 0],
    [width[0], height[0]],
    method="trust-constr",
    jac=lambda x: model.jacobian([x])[0, 0],
    hess=lambda x: model.hessian([x])[0, 0],
    bounds=[(0.6, 1.9)] * 2,
    constraints=stress,
)
print("width", found.x[0], "height", found.x[1])
