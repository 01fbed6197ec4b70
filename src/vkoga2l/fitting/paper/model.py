"""From the centers of a GreedyCallback to a model with error bars."""

import torch

from vkoga2l.engine.runtime import Runtime
from vkoga2l.fitting.assembly.assemble import assemble
from vkoga2l.fitting.hyperparameters import Hyperparameters
from vkoga2l.fitting.selection import select
from vkoga2l.fitting.strategies.vkoga.centers import on_centers
from vkoga2l.fitting.training_data import TrainingData
from vkoga2l.numerics.greedy import CenterSet
from vkoga2l.settings.fit import Settings
from vkoga2l.surrogate import Surrogate


@torch.inference_mode(False)
def model_on_centers(
    learned: Hyperparameters, center_set: CenterSet, data: TrainingData, settings: Settings
) -> Surrogate:
    candidate = on_centers(learned, center_set, data, settings, Runtime(center_set.centers.device))
    return Surrogate(assemble([select([candidate], data, settings)], data, settings)[0])
