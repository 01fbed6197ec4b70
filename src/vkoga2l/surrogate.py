"""A fitted model, as users hold it."""

import copy
import os
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from vkoga2l.data.inputs import encode
from vkoga2l.data.schema import Encoded, Schema
from vkoga2l.errors import InputError
from vkoga2l.model.hessian import hessians
from vkoga2l.model.inspection import Inspection, inspect
from vkoga2l.model.module import SurrogateModule
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.snippet import model_snippet
from vkoga2l.model.storage.file import read_model, write_model
from vkoga2l.numerics.greedy import Progress
from vkoga2l.problem.aims import Aims, Limits, Objectives, target_index
from vkoga2l.problem.ranges import Bounds
from vkoga2l.wording import counted

# Decisions are imported on first use: predicting should not wait for scipy.
if TYPE_CHECKING:
    from vkoga2l.decisions.calibration.calibration import Calibration
    from vkoga2l.decisions.optimization.optimum import Optimum
    from vkoga2l.decisions.propagation.propagation import Propagation
    from vkoga2l.decisions.propagation.sobol import SobolIndices

_BLOCK_ENTRIES = 2**17


class ModelMethods:
    """What a loaded model and a fitted estimator can both do.

    `X` is an array or tensor with the inputs in order, or a data frame or dict with the inputs by name.
    A row with a missing value or an unseen category gives NaN, with a warning.
    """

    # The command line sets this to draw a bar.
    _suggest_progress: Progress | None = None

    def _fitted(self) -> SavedModel:
        raise NotImplementedError

    def _encode(self, X: Any) -> Encoded:
        return encode(self._fitted().schema, as_array_if_tensor(X))

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return values[:, 0] if values.shape[1] == 1 else values

    def _encode_warning(self, X: Any, outcome: str = "got no result") -> Encoded:
        encoded = self._encode(X)
        for sentence in describe_problems(encoded.problems, outcome):
            warnings.warn(sentence, stacklevel=3)
        return encoded

    def _warn_of_curve_ends(self, encoded: Encoded) -> None:
        for end in self._fitted().curve_ends:
            if count := int((evaluate(end.is_passed, encoded) & encoded.usable).sum()):
                warnings.warn(
                    f"Found {counted(count, 'row')} beyond the predicted end of the curve, where the error "
                    "bars do not hold. outside_range says which.",
                    stacklevel=3,
                )

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the targets, in your units.

        Parameters
        ----------
        X : an array (rows, inputs) with the inputs in order, or a data frame or dict with them by name.
        return_std : whether to return the standard deviations too. ±1.96 of one is scaled to hold 95% of
            new results.

        Returns
        -------
        An array (rows,) for one target, and else (rows, targets). An estimator follows the shape of the `y`
        that it was fitted to. With `return_std`, the result is a pair of such arrays. A row with a missing
        value or an unseen category gives NaN, with a warning.
        """
        encoded, saved = self._encode_warning(X), self._fitted()
        self._warn_of_curve_ends(encoded)
        if not return_std:
            return self._shaped(evaluate(saved.predictor.mean, encoded))
        mean, std = evaluate(saved.predictive.prediction_with_std, encoded).swapaxes(0, 1).copy()
        return self._shaped(mean), self._shaped(std)

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Give the interval that a new run's result falls into with the chance `level`.

        Unlike a multiple of the standard deviation, it allows for logarithms, bounds and heavy tails.

        Parameters
        ----------
        X : an array (rows, inputs) with the inputs in order, or a data frame or dict with them by name.
        level : a number between 0 and 1.

        Returns
        -------
        The lower and the upper ends, each shaped like a prediction.
        """
        check_level(level)
        encoded, predictive = self._encode_warning(X), self._fitted().predictive
        self._warn_of_curve_ends(encoded)
        ends = evaluate(lambda x: predictive.interval(x, level), encoded)
        return self._shaped(ends[:, 0]), self._shaped(ends[:, 1])

    def power_function(self, X: Any) -> np.ndarray:
        """Give VKOGA's power function (rows,), which is near 0 at the centers and near 1 far from them.

        It is not a deviation. Use `predict_interval` for error bars.
        """
        return evaluate(self._fitted().predictive.power, self._encode_warning(X))

    def jacobian(self, X: Any) -> np.ndarray:
        """Give the derivatives of the predictions, (rows, targets, inputs), in your units.

        A derivative by a date is per day, and one by a category is 0.
        """
        saved = self._fitted()
        firsts, is_category = _first_columns(saved.schema)
        return evaluate(
            lambda x: saved.predictor.jacobian(x)[:, :, firsts].masked_fill_(is_category, 0),
            self._encode_warning(X),
        )

    @torch.inference_mode(False)
    def hessian(self, X: Any) -> np.ndarray:
        """Give the second derivatives of the predictions, (rows, targets, inputs, inputs), in your units.

        Dates and categories count as for `jacobian`. A kernel with a cusp, such as Matérn 1/2, has no second
        derivative at its centers, and gives a warning. At a center, that center's own term is left out.
        """
        saved, module = self._fitted(), self.to_torch()
        if rough := [part.kernel for part in saved.predictor.expansions if part.kernel.curvature is None]:
            warnings.warn(
                f"The model has a {rough[0]} kernel, which has no second derivative at its centers. "
                "Near them the Hessian says little about the function. For a smooth model, fit with "
                "kernel=matern kernel.nu=2.5.",
                stacklevel=3,
            )
        firsts, is_category = _first_columns(saved.schema)
        is_zero = is_category | is_category[:, None]
        return evaluate(
            lambda x: hessians(module, x, firsts).masked_fill_(is_zero, 0), self._encode_warning(X)
        )

    def success_chance(self, X: Any) -> np.ndarray:
        """Give the chance (rows,) that a run has results. It is 1 everywhere if no training run failed."""
        return evaluate(self._fitted().success_chance, self._encode_warning(X))

    def outside_range(self, X: Any) -> np.ndarray:
        """(rows,): whether some input lies outside its training range, or beyond the end of its curve."""
        return outside_range(self._fitted(), self._encode(X))

    def encode(self, X: Any) -> np.ndarray:
        """Give the numbers (rows, encoded inputs) that the module from `to_torch` takes.

        A category becomes one column of zeros and ones for each level, and a date becomes days since 1970.
        """
        return evaluate(torch.clone, self._encode_warning(X))

    def inspect(self, target: str | int | None = None) -> Inspection:
        """Describe what the model has learned: the directions that A stretches, and a ranking of the inputs.

        Parameters
        ----------
        target : the name or index of one target. None describes the whole model.

        Returns
        -------
        An Inspection, whose docstring lists its fields.
        """
        saved = self._fitted()
        return inspect(saved, None if target is None else target_index(saved.schema, target))

    def sobol(self, bounds: Bounds = None, *, seed: int = 0) -> "SobolIndices":
        """Compute Sobol's first-order and total indices, with intervals that include the model's error.

        Parameters
        ----------
        bounds : ranges by input, as in {"span": (9, 11), "load": "1e3:1e6:log"}. Any other input keeps the
            range of its study, or else its training range. The inputs are independent, and uniform in these.
        seed : decides the samples.

        Returns
        -------
        A SobolIndices, whose docstring lists its fields.
        """
        from vkoga2l.decisions.propagation.sobol import sobol

        return sobol(self._fitted(), bounds, seed)

    def propagate(
        self,
        inputs: Any = None,
        subject_to: Limits = None,
        *,
        samples: Any = None,
        at: Any = None,
        propose: int = 0,
        seed: int = 0,
    ) -> "Propagation":
        """Find how the targets scatter when the inputs do, and how often the limits are met.

        Parameters
        ----------
        inputs : for each input by name, a frozen scipy distribution, a fixed value, a dict of categories with
            their weights, or text as on the command line, as in "normal(5,0.1)".
        subject_to : limits, as in ["stress<=250"].
        samples : a table with joint samples of some or all inputs, for inputs that are correlated.
        at : a design, such as `Optimum.inputs`. Text such as "normal(3%)" is centered on it, and it gives
            the value of every input that is not named otherwise.
        propose : how many runs to propose that would narrow the intervals most.
        seed : decides the samples.

        Returns
        -------
        A Propagation, in which each figure has a 95% interval that includes the model's error.
        """
        from vkoga2l.decisions.propagation.propagation import propagate
        from vkoga2l.problem.distributions import JointDistribution

        saved = self._fitted()
        distribution = JointDistribution.of(
            saved.schema, as_array_if_tensor(inputs), as_array_if_tensor(samples), at
        )
        return propagate(saved, distribution, Aims.parse(saved.schema, subject_to=subject_to), seed, propose)

    def calibrate(
        self, measured: Any, noise: Any = None, priors: Any = None, propose: int = 0, *, seed: int = 0
    ) -> "Calibration":
        """Find the inputs that explain measurements, with their uncertainty.

        Parameters
        ----------
        measured : a data frame or dict with some targets, and the inputs that are known. The unknowns are
            the inputs that it lacks, and are the same in all rows.
        noise : the standard deviation of one measurement, by target as in {"V": 0.005}, or one number for
            all. It is estimated for any target that has none.
        priors : distributions by input, as for `propagate`. Any other unknown input is uniform in the range
            of its study, or else in its training range.
        propose : how many runs to propose that would narrow the result most.
        seed : decides the samples.

        Returns
        -------
        A Calibration, whose docstring lists its fields. Read its notices before you trust it.
        """
        from vkoga2l.decisions.calibration.calibration import calibrate
        from vkoga2l.decisions.calibration.measurements import Measurements

        saved = self._fitted()
        return calibrate(saved, Measurements.of(saved, measured, noise, priors), seed, propose)

    @torch.inference_mode(False)
    def optimize(
        self,
        minimize: Objectives = None,
        maximize: Objectives = None,
        *,
        subject_to: Limits = None,
        bounds: Bounds = None,
        chance: float | None = None,
        tolerances: Mapping[Any, str] | None = None,
        n: int = 10,
        seed: int = 0,
    ) -> "Optimum | list[Optimum]":
        """Find the design with the best prediction, or the Pareto front of several objectives.

        Parameters
        ----------
        minimize, maximize : a target or a formula, as in "load/mass", or a list of them.
        subject_to : limits on targets, on inputs or on formulas of both, as in ["lift>=1.2", "hole<=height"].
        bounds : ranges by input, as in {"span": (9, 11)}. Any other input keeps the range of its study, or
            else its training range.
        chance : if it is given, a run of the design succeeds and meets the limits with at least this chance.
            Otherwise the limits hold for the prediction, and a run may miss them half of the time.
        tolerances : how the parts scatter around the design, as in {"span": "normal(0.5%)"}. The `chance` is
            then the yield, and an objective is its mean over the parts. Without an objective, the design has
            the highest yield.
        n : the most designs to return on a front.
        seed : decides where the search starts.

        Returns
        -------
        An Optimum, whose docstring lists its fields. Several objectives give a list of them.
        """
        from vkoga2l.decisions.optimization.optimum import optimize
        from vkoga2l.problem.tolerances import Tolerances

        saved = _for_autograd(self._fitted())
        aims = Aims.parse(saved.schema, minimize, maximize, subject_to)
        scatter = Tolerances.of(saved.schema, aims, tolerances, chance)
        found = optimize(saved, aims, bounds, seed, chance, n, scatter)
        if infeasible := [one for one in found if not one.feasible]:
            warnings.warn(infeasible[0].notices[0], stacklevel=2)
        return found if len(aims.objectives) > 1 else found[0]

    @torch.inference_mode(False)
    def suggest(
        self,
        candidates: Any = None,
        n: int = 10,
        known: Any = None,
        *,
        minimize: Objectives = None,
        maximize: Objectives = None,
        subject_to: Limits = None,
        bounds: Bounds = None,
        seed: int = 0,
    ) -> Any:
        """Choose the runs to make next.

        With an objective, they have the largest expected improvement. Otherwise they improve the model most.

        Parameters
        ----------
        candidates : a table of possible runs. None searches everywhere within the bounds.
        n : how many runs to choose. There are fewer, with a warning, if not that many are new.
        known : a table of the inputs of all runs so far, also those that failed or are still running.
        minimize, maximize, subject_to, bounds, seed : as for `optimize`.

        Returns
        -------
        The row indices of the chosen `candidates`, or else a dict with a column for each input.
        The best run comes first.
        """
        from vkoga2l.decisions.optimization.suggestions import Suggestions

        saved = _for_autograd(self._fitted())
        run = np.empty((0, saved.schema.width))
        if known is not None:
            encoded = self._encode_warning(known, "could not be considered")
            run = encoded.values[encoded.usable]
        aims = Aims.parse(saved.schema, minimize, maximize, subject_to)
        wanted = Suggestions(saved, n, run, aims, bounds, seed, self._suggest_progress)
        if candidates is None:
            columns = wanted.anywhere()
            if (found := len(next(iter(columns.values())))) < n:
                warnings.warn(
                    f"Found only {counted(found, 'new row')} in the bounds, not {n:,}. Widen them for more.",
                    stacklevel=2,
                )
            return columns
        pool = self._encode_warning(candidates, "could not be considered")
        picks = np.flatnonzero(pool.usable)[wanted.among(pool.values[pool.usable])]
        if len(picks) < n:
            new = "new and within the bounds" if bounds or aims.input_limits else "new"
            warnings.warn(
                f"Only {len(picks):,} of the candidates are {new}, not {n:,}. Give more candidates.",
                stacklevel=2,
            )
        return picks

    def to_torch(self) -> torch.nn.Module:
        """Give the model as a differentiable module, from `encode`d inputs (…, d) to targets (…, q)."""
        predictor = self._fitted().predictor
        return SurrogateModule(predictor.submodels, predictor.transform)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, which `vkoga2l.load` opens."""
        write_model(self._fitted(), path)

    def export(self, path: str | os.PathLike[str], *, all_outputs: bool = False) -> None:
        """Write the model for another program.

        Parameters
        ----------
        path : a name that ends in .c, .onnx or .fmu, which decides the form.
        all_outputs : whether ONNX also gets the range check, the chance of success and the Jacobian.
            C and an FMU always have them.
        """
        from vkoga2l.model.export import export

        export(self._fitted(), path, all_outputs)


class Surrogate(ModelMethods):
    """A fitted model, as `vkoga2l.load` returns it. It predicts, optimizes and exports without Lightning."""

    def __init__(self, saved: SavedModel) -> None:
        self._record = saved  # Pickles hold it under this name.

    def _fitted(self) -> SavedModel:
        return self._record

    @property
    def input_names(self) -> list[str]:
        """The names of the inputs, in the order in which an array must hold them."""
        return [column.name for column in self._record.schema.inputs]

    @property
    def target_names(self) -> list[str]:
        """The names of the targets, in the order of a prediction's columns."""
        return list(self._record.schema.targets)

    @property
    def n_centers(self) -> int:
        """The most centers that any one target uses."""
        return self._record.centers

    @property
    def n_kernel_terms(self) -> int:
        """The most kernel evaluations that one target's prediction takes."""
        return self._record.kernel_terms

    def __repr__(self) -> str:
        return f"<Surrogate of {self.target_names} with {counted(self.n_centers, 'center')}>"

    def _repr_html_(self) -> str:
        return model_snippet(self._record)


def load(
    path: str | os.PathLike[str],
    *,
    layer: torch.nn.Module | None = None,
    kernel: Callable[[Tensor], Tensor] | None = None,
) -> Surrogate:
    """Open a model file, or the one in the folder of a run or a study.

    No code in the file is ever run. A file that is damaged, or from a newer release, raises an InputError.
    If the model was fitted with a `layer` or a `kernel` of yours, give that code again. The model takes a
    copy of it, with the weights that the file holds.
    """
    return Surrogate(read_model(path, layer=layer, kernel=kernel))


def _first_columns(schema: Schema) -> tuple[list[int], Tensor]:
    """The first encoded column of each input, and whether that input is a category."""
    is_category = [column.kind == "category" for column in schema.inputs]
    return [span.start for span in schema.spans], torch.tensor(is_category, device="cpu")


def _for_autograd(saved: SavedModel) -> SavedModel:
    """A copy, since autograd refuses the tensors of a model that was loaded or used in inference mode."""
    return copy.deepcopy(saved)


def check_level(level: float) -> None:
    """Refuse a `level` that is not a probability."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"the level of an interval must lie between 0 and 1, as in 0.95, not {level!r}")


def evaluate(function: Callable[[Tensor], Tensor], encoded: Encoded) -> np.ndarray:
    """Apply a function of the predictor block by block. Unusable rows give NaN."""
    x = encoded.values
    step = max(_BLOCK_ENTRIES // x.shape[1], 256)
    # The model caches factors on first use, which a later search must be able to differentiate through.
    with torch.inference_mode(False), torch.no_grad():
        first = function(as_tensor(x[:step])).numpy()
        result = first if len(x) <= step else np.resize(first, (len(x), *first.shape[1:]))
        for start in range(step, len(x), step):
            result[start : start + step] = function(as_tensor(x[start : start + step])).numpy()
    if encoded.problems:
        result[~encoded.usable] = np.nan
    return result


def outside_range(saved: SavedModel, encoded: Encoded) -> np.ndarray:
    """Say for each row, (rows,), whether some input lies outside its training range or its curve."""
    return evaluate(lambda x: saved.beyond_range(x).any(1), encoded) & encoded.usable


def describe_problems(problems: Counter[str], outcome: str) -> list[str]:
    """A sentence for each cause of unusable rows, which says that they had this `outcome`."""
    return [f"{counted(count, 'row')} {outcome} because of {cause}." for cause, count in problems.items()]


def as_tensor(array: np.ndarray) -> Tensor:
    # torch refuses to share memory that it may not write to.
    return torch.from_numpy(array if array.flags.writeable else array.copy())


def as_array_if_tensor(values: Any) -> Any:
    """A tensor as a NumPy array, in float64 if it holds floats. Anything else passes as it is."""
    if not isinstance(values, Tensor):
        return values
    values = values.detach().cpu()
    return (values.double() if values.is_floating_point() else values).numpy()
