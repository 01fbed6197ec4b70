"""What a finished run has to show."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vkoga2l.model.activations import LearnedActivations
from vkoga2l.model.inspection import Inspection, describe_kernel_terms, inspect
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.numerics.networks import DeepNetwork
from vkoga2l.reporting.accuracy import Accuracy
from vkoga2l.reporting.rows import FailedRuns, GradientRows, HeldOutRows, some_of
from vkoga2l.wording import counted

STOP_REASONS = {
    "centers": "greedy.max_centers allows no more",
    "rows": "every row is a center",
    "residual": "the residual fell to greedy.residual_tolerance",
    "power": "more centers would be unstable",
    "target": "greedy.target_error was met",
}
PLOTTED_CELLS = 45_000
_PLOTTED_ROWS = 1250, 3000
_WORST_ROWS = 10


@dataclass(frozen=True)
class Findings:
    model: SavedModel
    metrics: dict[str, float]
    history: dict[str, dict[int, float]]
    notices: list[str]
    stop: str
    rows: HeldOutRows
    sample: np.ndarray  # Inputs of some training rows.
    gradients: GradientRows | None = None
    new: str = ""  # What val/nmse_new is about: levels, designs or both.
    tests_whole_designs: bool = False
    failed: FailedRuns | None = None
    glitches: tuple[tuple[int, str, float], ...] = ()  # The row's number in its file, a target and its value.
    constant: tuple[int, ...] = ()  # The targets that are constant in the training rows, to rounding.
    leading_targets: tuple[int, ...] = ()  # Those of the candidate whose error is logged by centers.

    @property
    def tested(self) -> bool:
        """Whether the run had test rows."""
        return "test/mse" in self.metrics

    @property
    def matrix_name(self) -> str:
        """What to call the matrix that the directions come from."""
        return "The network's linearization" if self.model.predictor.leading().network else "A"

    @cached_property
    def inspection(self) -> Inspection:
        """The directions and the ranking of the whole model."""
        return inspect(self.model)

    @cached_property
    def activations(self) -> LearnedActivations | None:
        """Those of the model's deep first layer, if it has one."""
        return LearnedActivations.of(self.model)

    @cached_property
    def accuracy(self) -> Accuracy:
        """The errors of `rows` for each target, with its grade."""
        targets, overall = self.model.schema.targets, self.metrics.get("val/nmse_new", 0.0)
        new_nmse = [self.metrics.get(f"val/nmse_new/{name}", overall) for name in targets]
        nmse = np.array([*map(self.target_errors.get, targets)])
        return Accuracy.of(self.rows, nmse, np.array(new_nmse), self._is_constant)

    @cached_property
    def _is_constant(self) -> np.ndarray:
        """For each target, whether it is constant in the test rows too."""
        nmse = np.array([*map(self.target_errors.get, self.model.schema.targets)])
        return np.isin(np.arange(len(nmse)), self.constant) & (nmse == 0)

    @cached_property
    def worst_rows(self) -> list[tuple[int, int]]:
        """The indices in `rows` with the largest errors, each with its target."""
        rows = self.rows
        if self._is_constant.any():
            rows = replace(rows, predicted=np.where(self._is_constant, rows.y, rows.predicted))
        return rows.worst(_WORST_ROWS)

    @cached_property
    def shown(self) -> HeldOutRows:
        """The rows for the plots: all of them, or else a sample and the worst."""
        most = np.clip(PLOTTED_CELLS // len(self.model.schema.targets), *_PLOTTED_ROWS)
        worst = np.array([row for row, _ in self.worst_rows], dtype=int)
        return self.rows.at(np.union1d(some_of(len(self.rows), int(most)), worst))

    @cached_property
    def worst_first(self) -> list[int]:
        """The targets' numbers, by falling error."""
        indices = {name: index for index, name in enumerate(self.model.schema.targets)}
        return [indices[name] for name in self.target_errors]

    @cached_property
    def target_errors(self) -> dict[str, float]:
        """Each target's nmse, worst first: on the test rows if it has any, and else on held-out rows."""
        metrics, errors = self.metrics, {}
        for target in self.model.schema.targets:
            held_out = metrics.get(f"val/nmse/{target}", metrics["val/nmse"])
            errors[target] = 1 - metrics[key] if (key := f"test/r2/{target}") in metrics else held_out
        return dict(sorted(errors.items(), key=lambda pair: -pair[1]))

    def accuracy_sentences(self) -> list[str]:
        """Sentences on the errors that the one mean error would hide."""
        metrics, sentences = self.metrics, []
        if self.new:
            sentences.append(
                f"At the {self.new} that were run, nmse is {metrics['val/nmse']:.3g}. "
                f"At new {self.new}, expect about {metrics['val/nmse_new']:.2g}."
            )
            if self.tested and self.tests_whole_designs:
                sentences[-1] += " The test rows are new designs."
        if len(self.target_errors) > 1:
            name, nmse = next(iter(self.target_errors.items()))
            sentences.append(
                f"The worst of {len(self.target_errors):,} targets is {name!r}, with nmse {nmse:.3g}."
            )
        return sentences

    def model_sentence(self) -> str:
        """The model's size, kernel and A."""
        model, first = self.model, self.model.predictor.leading()
        parts = sum(len(submodel.parts) for submodel in model.predictor.submodels)
        rank, inputs = first.leading.matrix.shape
        subject = f"It is a sum of {parts} parts, and the leading one" if parts > 1 else "It"
        layer = f"a {first.structure} {rank}×{inputs} matrix A"
        if first.network:
            layer = f"a {'deep' if isinstance(first.network, DeepNetwork) else 'user-defined'} first layer"
        elif first.warp:
            layer += ", on warped inputs"
        sentence = (
            f"The model has {counted(model.centers, 'center')}{describe_kernel_terms(model)}, as "
            f"{STOP_REASONS[self.stop]}. {subject} has a {first.leading.kernel} kernel and {layer}."
        )
        if any(one.is_nonlinear for one in model.predictor.submodels):
            sentence += " The first layer of some parts is nonlinear."
        return sentence
