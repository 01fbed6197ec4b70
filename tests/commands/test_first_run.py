import pytest
import torch
import yaml
from helpers import metrics_in
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from vkoga2l import GreedyCallback


@pytest.mark.slow
def test_the_bare_command_shows_the_method(cli, tmp_path, monkeypatch):
    hook, centers = GreedyCallback.on_fit_end, []

    def watched_hook(callback, trainer, module):
        hook(callback, trainer, module)
        centers.append(len(callback.center_set))

    monkeypatch.setattr(GreedyCallback, "on_fit_end", watched_hook)
    # Refinement comes after all that is checked here, and takes most of the time.
    assert cli("train", "refine.epochs=0", f"hydra.run.dir={tmp_path}").code == 0

    config, events = yaml.safe_load((tmp_path / "config.yaml").read_text()), EventAccumulator(str(tmp_path))
    losses = [event.value for event in events.Reload().Scalars("rippa/loss")]
    assert config["data"]["source"] == "borehole"
    assert 2 < len(losses) < config["rippa"]["epochs"] and losses[-1] < 0.1 * losses[0]
    assert torch.load(tmp_path / "checkpoints/rippa.ckpt")["stopped_early"]
    assert centers == [500]
    assert {"singular_value/01", "greedy/max_residual", "centers/test_nmse"} <= set(events.Tags()["scalars"])
    assert metrics_in(tmp_path)["test/nmse"] < 1e-5
