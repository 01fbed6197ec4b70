"""What a finished run has to show."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from vkoga2l.model.inspection import Inspection, inspect
from vkoga2l.model.record import Record
from vkoga2l.wording import counted

STOP_REASONS = {
    "centers": "the budget, greedy.max_centers, was reached",
    "rows": "every row is a center",
    "residual": "the residual fell to greedy.residual_tolerance",
    "power": "the power function fell to its tolerance, so more centers would be unstable",
    "target": "greedy.target_error was met",
}


@dataclass(frozen=True)
class Findings:
    record: Record
    metrics: dict[str, float]
    history: dict[str, dict[int, float]]
    notices: list[str]
    stop: str
    x: np.ndarray  # A sample of the test rows or, if there are none, of the training rows.
    y: np.ndarray

    @property
    def tested(self) -> bool:
        return "test/mse" in self.metrics

    @cached_property
    def inspection(self) -> Inspection:
        return inspect(self.record)

    @cached_property
    def predicted(self) -> np.ndarray:
        return self.record.network.mean(torch.from_numpy(self.x)).numpy()

    @cached_property
    def std(self) -> np.ndarray:
        return self.record.network.std(torch.from_numpy(self.x)).numpy()

    def model_sentence(self) -> str:
        branch = self.record.network.leading()
        warps = ", warped inputs" if branch.warp else ""
        rank, inputs = branch.leading.matrix.shape
        return (
            f"{counted(self.record.centers, 'center')} ({STOP_REASONS[self.stop]}), "
            f"{branch.leading.kernel} kernel, {branch.structure} {rank}×{inputs} A{warps}."
        )
