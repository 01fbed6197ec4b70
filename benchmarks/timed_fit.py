"""One fit and its figures, through the public interface alone."""

from typing import Any

import numpy as np
from common import file_bytes, nmse, seconds, synthetic

from vkoga2l import TwoLayerRegressor

Figures = dict[str, float]


def warm_up() -> None:
    """Make a small fit, so that later timings leave out the imports."""
    TwoLayerRegressor(max_centers=5).fit(*synthetic(20, 2))


def judged(data: Any, predict: Any, fit: float, size: int) -> Figures:
    """The test error, times and size of a fitted model."""
    each = 1e6 * seconds(lambda: predict(data.x_test), 2) / len(data.x_test)
    error = nmse(predict(data.x_test), data.y_test)
    return {"nmse": error, "fit, s": fit, "predict, µs a row": each, "kB": size / 1e3}


def ours(data: Any, parameters: dict[str, Any]) -> Figures:
    """Fit with these parameters of the estimator, and return the figures."""
    model = TwoLayerRegressor(**parameters)
    fit = seconds(lambda: model.fit(data.x, data.y))
    mean, std = model.predict(data.x_test, return_std=True)
    coverage = float(np.mean(np.abs(mean - data.y_test) <= 1.96 * std))
    figures = judged(data, model.predict, fit, file_bytes(model))
    return figures | {"coverage": coverage, "centers": model.n_centers_}
