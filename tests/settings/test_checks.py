import pytest
from helpers import wave

from vkoga2l import InputError, TwoLayerRegressor


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"method": "best"}, "method must be one of auto, paper"),
        ({"max_centers": 0}, "greedy.max_centers must be greater than or equal to 1, not 0"),
        ({"max_centers": True}, "greedy.max_centers must be a number"),
        ({"options": {"refine.enable": False}}, "did you mean refine.enabled"),
        ({"options": {"greedy.rule": "fp"}}, "greedy.rule must be 'p', 'f', 'f_times_p' or 'f_over_p'"),
        ({"options": {"kernel": "matern", "kernel.nu": 1}}, "kernel.nu must be one of 0.5, 1.5"),
        ({"options": {"rippa.folds": 999}}, "rippa.folds must be from 2 to rippa.batch_size"),
        ({"options": {"rippa.learning_rate": float("nan")}}, "rippa.learning_rate must be a finite number"),
        ({"options": {"metric.structure": "rectangular"}}, "needs metric.rank"),
        ({"options": {"trainer.accelerator": "mps"}}, "trainer.accelerator must be a device with float64"),
        ({"options": {"trainer.precision": "16-mixed"}}, "trainer.precision cannot work here: .*float64"),
        ({"options": {"trainer.max_tim": 1}}, "did you mean trainer.max_time"),
        ({"options": {"trainer.max_time": 60}}, "trainer.max_time must be DD:HH:MM:SS"),
        ({"options": {"trainer.max_time": {"ages": 1}}}, "trainer.max_time must be DD:HH:MM:SS"),
        ({"options": {"trainer.devices": [1, 1]}}, "each only once"),
        ({"options": {"trainer.devices": [1], "trainer.accelerator": "cpu"}}, "names GPUs"),
        ({"options": {"trainer.devices": [99], "trainer.accelerator": "gpu"}}, "no CUDA device 99"),
        ({"options": {"trainer.memory_limit_gb": 1e-4}}, "needs about .* GB.*lower"),
    ],
)
def test_an_impossible_setting_is_named(parameters, message):
    with pytest.raises(InputError, match=message):
        TwoLayerRegressor(**parameters).fit(*wave(100))
