"""Everything that a model file holds."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from vkoga2l.compat.first_pickles import as_format_1
from vkoga2l.compat.model_formats import upgraded
from vkoga2l.data.schema import Schema
from vkoga2l.model.curve_end import CurveEnd
from vkoga2l.model.input_rules import InputRules
from vkoga2l.model.predictive import Predictive
from vkoga2l.model.predictor import Predictor
from vkoga2l.model.storage import layout
from vkoga2l.model.success import SuccessModel, TargetClassifier, chance_of
from vkoga2l.problem.ranges import Range


@dataclass(frozen=True)
class SavedModel:
    """A predictor with its columns, and the facts about its fit that users can ask for."""

    schema: Schema
    predictor: Predictor
    method: str
    rows: int  # How many it was trained on.
    centers: int  # The most that any one target uses.
    low: Tensor  # (d,), the training range of each encoded input
    high: Tensor
    importance: Tensor  # (q, input columns): shares of the variance. Format 1 has one row, their mean.
    success: SuccessModel | None = None  # None if no run failed.
    rules: InputRules = field(default_factory=InputRules)
    ranges: tuple[Range, ...] | None = None  # Those of the study that it was fitted in, if any.
    classifiers: tuple[TargetClassifier, ...] = ()
    curve_ends: tuple[CurveEnd, ...] = ()

    @property
    def predictive(self) -> Predictive:
        """The distribution of the targets, which error bars and all decisions use."""
        return Predictive(self.predictor)

    def success_chance(self, x: Tensor) -> Tensor:
        """(rows,): the chance that a run gives results, at encoded rows."""
        return chance_of(self.success, x)

    def beyond_range(self, x: Tensor) -> Tensor:
        """(rows, d): whether each encoded input lies outside the training range, or past its curve's end."""
        beyond = (x < self.low) | (x > self.high)
        for end in self.curve_ends:
            beyond[:, end.along] |= end.is_passed(x)
        return beyond

    @property
    def kernel_terms(self) -> int:
        """The most kernel evaluations that one target's prediction takes. Parts may repeat a center."""
        terms: Counter[int] = Counter()
        for submodel in self.predictor.submodels:
            count = sum(part.kernel_terms for part in submodel.parts)
            terms.update(dict.fromkeys(submodel.targets.tolist(), count))
        return max(terms.values())

    # A pickle holds what the file would, so it names no class but this one and those of a user's parts.
    def __getstate__(self) -> dict[str, Any]:
        description, tensors = layout.flatten(vars(self))
        arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
        return {"description": description, "tensors": arrays, "user_parts": self.predictor.user_parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "description" in state:
            tensors = {name: torch.from_numpy(array.copy()) for name, array in state["tensors"].items()}
            stored = state["description"], tensors
        else:
            stored = as_format_1(state)
        vars(self).update(layout.unflatten(*upgraded(*stored), **state.get("user_parts", {})))
