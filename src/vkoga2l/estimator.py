"""The scikit-learn estimator, on the same pipeline as train.py."""

import os
import warnings
from collections.abc import Mapping
from numbers import Integral
from typing import Any, Self

import numpy as np
import polars as pl
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from vkoga2l.data.counting import array_weights
from vkoga2l.data.dataset import RowRules, from_arrays
from vkoga2l.data.examples import parse_targets
from vkoga2l.data.inputs import encode
from vkoga2l.data.markers import as_markers
from vkoga2l.data.schema import Encoded, Markers
from vkoga2l.engine.runtime import Runtime
from vkoga2l.errors import InputError
from vkoga2l.fitting.pipeline import fit
from vkoga2l.fitting.preparation.glitches import glitch_notice
from vkoga2l.fitting.preparation.prepare import prepare
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.snippet import model_snippet
from vkoga2l.model.storage.file import read_model
from vkoga2l.settings.fit import Settings
from vkoga2l.settings.loading import settings_for_arrays
from vkoga2l.settings.trainer import TrainerSettings
from vkoga2l.surrogate import ModelMethods, as_array_if_tensor
from vkoga2l.tables.names import numbered
from vkoga2l.tables.reading.frames import as_target_table

_MARKERS_KEY = "data.missing_values"


class TwoLayerRegressor(ModelMethods, MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A kernel surrogate model, or Gaussian process, with a learned metric k(Ax, Ay) and few centers.

    Parameters
    ----------
    method : "auto" chooses the way of fitting by cross-validation. "paper" is the published two-layer VKOGA.
    effort : "low", "normal" or "high": more time for a lower error. method="paper" ignores it.
    max_centers : the budget of centers. None means the default of the method and the effort.
    target_error : a normalized validation MSE. The smallest model that meets it is returned.
    options : any other configuration keys, as in {"kernel": "gaussian", "refine.enabled": False}.
        A search reaches one of them as `options__refine.enabled`.
    missing : "skip", "impute" or "refuse" a row with a missing input. With "impute", every row gets a
        prediction, even with an unseen category.
    init_from : a model, or the path of one, to extend. Give `fit` the earlier rows along with the new.
    base_model : a model of cheaper runs, or the path of one, to rescale and correct.
    random_state : a whole number or a RandomState. None means the default seed, not a random one.

    Attributes
    ----------
    n_centers_ : how many centers the model has.
    n_kernel_terms_ : the most kernel evaluations that one target's prediction takes.
    validation_nmse_ : the held-out MSE over the target's variance.
    new_design_nmse_ : the same at new levels or designs, where the rows form a grid or repeat designs.
    notices_ : sentences on what was done to the data and during the fit.
    n_features_in_, feature_names_in_ : as everywhere in scikit-learn.
    """

    # For estimators that were pickled without them.
    missing = "skip"
    effort = "normal"
    base_model: ModelMethods | str | os.PathLike[str] | None = None

    def __init__(
        self,
        *,
        method: str = "auto",
        effort: str = "normal",
        max_centers: int | None = None,
        target_error: float | None = None,
        options: Mapping[str, Any] | None = None,
        missing: str = "skip",
        init_from: ModelMethods | str | os.PathLike[str] | None = None,
        base_model: ModelMethods | str | os.PathLike[str] | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.method = method
        self.effort = effort
        self.max_centers = max_centers
        self.target_error = target_error
        self.options = options
        self.missing = missing
        self.init_from = init_from
        self.base_model = base_model
        self.random_state = random_state

    def set_params(self, **params: Any) -> Self:
        """As everywhere in scikit-learn; `options__KEY` sets one key, in a copy of `options`."""
        inner = {key: params.pop(key) for key in list(params) if key.startswith("options__")}
        super().set_params(**params)
        if inner:
            self.options = {
                **(self.options or {}),
                **{key.removeprefix("options__"): value for key, value in inner.items()},
            }
        return self

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, jacobian: Any = None
    ) -> Self:
        """Fit the model, and return the estimator.

        Parameters
        ----------
        X : an array (rows, inputs), a data frame or a dict of columns. It may hold text and dates.
        y : the targets, (rows,) or (rows, targets). A row whose targets are all NaN is a failed run.
        sample_weight : (rows,). A row of weight zero is left out.
        groups : (rows,) or (rows, columns). It names each row's design, so that whole designs are held out.
        jacobian : the solver's derivatives, (rows, targets, inputs), with NaN where one is missing.
        """
        settings, trainer = self._settings()
        saved, base = _saved_model_of(self.init_from), _saved_model_of(self.base_model)
        X, y = _table_like(X), as_array_if_tensor(y)
        dataset = from_arrays(
            X,
            y,
            earlier.schema if (earlier := saved or base) else None,
            RowRules.of(settings),
            weights=as_array_if_tensor(sample_weight),
            groups=as_array_if_tensor(groups),
            jacobian=as_array_if_tensor(jacobian),
            missing=self.missing,
            markers=self._markers(),
        )
        if dataset.warnings:
            warnings.warn(" ".join(dataset.warnings), stacklevel=2)
        with Runtime.of(trainer, rows=len(dataset.x)) as runtime:
            data = prepare(dataset, settings, runtime, saved, base)
            if data.table.glitches:
                warnings.warn(glitch_notice(data.table.glitches), stacklevel=2)
            result = fit(data, settings, runtime)

        validate_data(self, X, skip_check_array=True)
        self._record = result.model  # Pickles hold it under this name.
        self._y_is_matrix = np.asarray(y).ndim == 2 or len(dataset.schema.targets) > 1
        self.n_centers_ = result.model.centers
        self.validation_nmse_ = result.errors.mean(result.errors.nmse)
        new = result.errors.new_nmse
        self.new_design_nmse_ = self.validation_nmse_ if new is None else result.errors.mean(new)
        self.notices_ = dataset.notices + runtime.monitor.notices
        return self

    @property
    def n_kernel_terms_(self) -> int:
        """The most kernel evaluations that one target's prediction takes."""
        return self._fitted().kernel_terms

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Give R², averaged over the targets. It warns if it skips rows without a prediction or a target."""
        predicted = self.predict(X)
        predicted = predicted.reshape(len(predicted), -1)
        table, markers = as_target_table(as_array_if_tensor(y)), self._fitted().schema.markers
        true = np.column_stack(parse_targets(table, range(len(table.names)), markers + self._markers()))
        if true.shape != predicted.shape:
            raise InputError(f"y has the shape {true.shape}, but the predictions have {predicted.shape}")
        weights = None if sample_weight is None else array_weights(table, as_array_if_tensor(sample_weight))
        known = np.isfinite(true) & np.isfinite(predicted)
        if known.all():
            return float(r2_score(true, predicted, sample_weight=weights))
        warnings.warn(
            f"The score skipped {int((~known).any(1).sum()):,} of {len(known):,} rows, where they lack a "
            "prediction or a target.",
            stacklevel=2,
        )
        scores = [
            r2_score(values[rows], guesses[rows], sample_weight=None if weights is None else weights[rows])
            for values, guesses, rows in zip(true.T, predicted.T, known.T, strict=True)
            if rows.sum() > 1
        ]
        return float(np.mean(scores)) if scores else np.nan

    def _markers(self) -> Markers:
        return as_markers((self.options or {}).get(_MARKERS_KEY))

    def _settings(self) -> tuple[Settings, TrainerSettings]:
        named = {"greedy.max_centers": self.max_centers, "greedy.target_error": self.target_error}
        options = {
            "effort": self.effort,
            **(self.options or {}),
            **{key: value for key, value in named.items() if value is not None},
        }
        options.pop(_MARKERS_KEY, None)
        seed = self.random_state
        if seed is not None and not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31)
        return settings_for_arrays(self.method, options, None if seed is None else int(seed))

    def _fitted(self) -> SavedModel:
        check_is_fitted(self)
        return self._record

    def _encode(self, X: Any) -> Encoded:
        schema, X = self._fitted().schema, _table_like(X)
        if isinstance(X, np.ndarray) and X.shape[1] != self.n_features_in_:
            validate_data(self, X, reset=False, skip_check_array=True)
        if isinstance(X, np.ndarray) and X.shape[1] > len(schema.inputs):
            # The fit left out a column, so positions in X are not positions among the inputs.
            X = dict(zip(getattr(self, "feature_names_in_", numbered("x", X.shape[1])), X.T, strict=True))
        return encode(schema, X)

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values if self._y_is_matrix else values[:, 0]

    def _repr_html_inner(self) -> str:
        """scikit-learn's diagram for a notebook, after the fitted model."""
        diagram = super()._repr_html_inner()
        return model_snippet(self._record) + diagram if hasattr(self, "_record") else diagram

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**kwargs)
        if "text/html" in bundle:
            bundle["text/html"] = self._repr_html_inner()
        return bundle

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags


def _saved_model_of(model: ModelMethods | str | os.PathLike[str] | None) -> SavedModel | None:
    if isinstance(model, ModelMethods):
        return model._fitted()
    return None if model is None else read_model(model)


def _table_like(X: Any) -> Any:
    """Frames pass as they are, to keep their names and column types."""
    if type(X) is dict:
        return pl.DataFrame(X, strict=False)
    if hasattr(X, "columns"):
        return X
    return check_array(as_array_if_tensor(X), dtype=None, ensure_all_finite=False, input_name="X")
