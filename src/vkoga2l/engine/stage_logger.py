"""The logger that a user's callbacks see during one Lightning stage."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.loggers.logger import DummyLogger

from vkoga2l.engine.monitor import STAGE_TITLES, Monitor


class StageLogger(Logger):
    """Puts the stage's name before each tag, since every stage counts its steps from zero.

    The run's own loggers stay out of the Trainer, which would close them at the end of the first stage.
    """

    def __init__(self, stage: str, monitor: Monitor, folder: Path | None, loggers: Sequence[Logger]) -> None:
        super().__init__()
        self._stage, self._monitor, self._folder, self._loggers = stage, monitor, folder, loggers

    @property
    def name(self) -> str:
        return self._stage

    @property
    def version(self) -> str:
        return ""

    @property
    def save_dir(self) -> str | None:
        return str(self._folder) if self._folder else None

    @property
    def experiment(self) -> Any:
        """That of the run's first logger, for what is not a scalar."""
        return getattr(next(iter(self._loggers), DummyLogger()), "experiment", None)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        # The monitor has the stages' own curves already, by epoch or by center.
        theirs = {tag: value for tag, value in metrics.items() if tag.partition("/")[0] not in STAGE_TITLES}
        self._monitor.scalars({f"{self._stage}/{tag}": float(v) for tag, v in theirs.items()}, step or 0)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run logs its settings once, for all stages."""
