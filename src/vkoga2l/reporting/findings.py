"""What a finished run has to show."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vkoga2l.model.inspection import Inspection, inspect
from vkoga2l.model.record import Record
from vkoga2l.reporting.rows import GivenGradients, JudgedRows, some_of
from vkoga2l.wording import counted

STOP_REASONS = {
    "centers": "the budget, greedy.max_centers, was reached",
    "rows": "every row is a center",
    "residual": "the residual fell to greedy.residual_tolerance",
    "power": "the power function fell to its tolerance, so more centers would be unstable",
    "target": "greedy.target_error was met",
}
PLOTTED_CELLS = 45_000
_PLOTTED_ROWS = 1250, 3000
_WORST_ROWS = 10


@dataclass(frozen=True)
class Findings:
    record: Record
    metrics: dict[str, float]
    history: dict[str, dict[int, float]]
    notices: list[str]
    stop: str
    rows: JudgedRows
    sample: np.ndarray  # Inputs of some training rows.
    gradients: GivenGradients | None = None
    new: str = ""  # What val/nmse_new is about: levels, designs or both.
    tests_whole_designs: bool = False

    @property
    def tested(self) -> bool:
        return "test/mse" in self.metrics

    @cached_property
    def inspection(self) -> Inspection:
        return inspect(self.record)

    @cached_property
    def worst_rows(self) -> list[tuple[int, int]]:
        return self.rows.worst(_WORST_ROWS)

    @cached_property
    def shown(self) -> JudgedRows:
        """The rows for the plots: all of them, or else a sample and the worst."""
        most = np.clip(PLOTTED_CELLS // len(self.record.schema.targets), *_PLOTTED_ROWS)
        worst = np.array([row for row, _ in self.worst_rows], dtype=int)
        return self.rows.at(np.union1d(some_of(len(self.rows), int(most)), worst))

    @cached_property
    def worst_first(self) -> list[int]:
        places = {name: place for place, name in enumerate(self.record.schema.targets)}
        return [places[name] for name in self.target_errors]

    @cached_property
    def target_errors(self) -> dict[str, float]:
        """Each target's nmse, worst first: on the test rows if it has any, and else on held-out rows."""
        metrics, errors = self.metrics, {}
        for target in self.record.schema.targets:
            held_out = metrics.get(f"val/nmse/{target}", metrics["val/nmse"])
            errors[target] = 1 - metrics[key] if (key := f"test/r2/{target}") in metrics else held_out
        return dict(sorted(errors.items(), key=lambda pair: -pair[1]))

    def accuracy_sentences(self) -> list[str]:
        """What the one mean error would hide."""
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
        branch = self.record.network.leading()
        warps = ", warped inputs" if branch.warp else ""
        parts = sum(len(own.parts) for own in self.record.network.branches)
        others = f", and {counted(parts - 1, 'more part')}" if parts > 1 else ""
        rank, inputs = branch.leading.matrix.shape
        return (
            f"{counted(self.record.centers, 'center')} ({STOP_REASONS[self.stop]}), "
            f"{branch.leading.kernel} kernel, {branch.structure} {rank}×{inputs} A{warps}{others}."
        )
