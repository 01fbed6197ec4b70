"""Warning of an option that was given to a class which does not read it."""

import warnings
from collections.abc import Iterator
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping

from vkoga2l.settings.fit import Settings
from vkoga2l.settings.loading import paper_settings

_DATA, _MODULE, _GREEDY = "TensorDataModule", "RippaModule", "GreedyCallback"
# The class that reads each key or section. The first entry that fits counts.
_READERS = {
    **dict.fromkeys(
        ("scaling.", "transform.", "rippa.batch_size", "rippa.stack", "rippa.steps_per_epoch"), _DATA
    ),
    "rippa.epochs": "the Trainer, as max_epochs",
    "rippa.patience": "Lightning's EarlyStopping, as patience",
    "rippa.tolerance": "Lightning's EarlyStopping, as stopping_threshold",
    **dict.fromkeys(
        ("layer.", "kernel.", "loss.", "optimizer.", "metric.", "warp.", "deep.", "rippa."), _MODULE
    ),
    **dict.fromkeys(("greedy.", "blocks.", "least_squares.", "refine."), _GREEDY),
}


def warn_of_unread_options(trainer: Trainer, of_module: Settings, of_data: Settings | None) -> None:
    """Warn of each option whose reader has another value. One dict may serve all three classes."""
    if of_data is of_module:
        return
    callbacks: list[Any] = trainer.callbacks  # type: ignore[attr-defined]
    of_greedy = next(
        (one.settings for one in callbacks if isinstance(getattr(one, "settings", 0), Settings)), None
    )
    given = {_MODULE: of_module, _DATA: of_data, _GREEDY: of_greedy}
    values = {name: dict(_flat(settings)) for name, settings in given.items() if settings}
    stopping = next((one for one in callbacks if isinstance(one, EarlyStopping)), None)
    in_effect = {
        "rippa.epochs": trainer.max_epochs,
        "rippa.patience": stopping and stopping.patience,
        "rippa.tolerance": stopping and stopping.stopping_threshold,
    }
    for key, default in _flat(paper_settings(None)):
        reader = next((name for start, name in _READERS.items() if key.startswith(start)), None)
        if reader == _DATA and of_data is None:
            # With plain DataLoaders, the module scales the rows and the loader makes the batches.
            reader = "a TensorDataModule; a DataLoader makes its own batches" if "rippa" in key else _MODULE
        used = values[reader][key] if reader in values else in_effect.get(key, default)
        for name in values if reader else ():
            if values[name][key] not in (default, used):
                warnings.warn(f"{name} ignores {key}, which is read by {reader}.", stacklevel=2)


def _flat(settings: Settings) -> Iterator[tuple[str, Any]]:
    for name, section in settings.model_dump().items():
        if isinstance(section, dict):
            yield from ((f"{name}.{key}", value) for key, value in section.items())
