"""Where a fit runs and reports, and how its stages get a Lightning Trainer."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy, Strategy
from lightning.pytorch.utilities.exceptions import SIGTERMException

from vkoga2l.engine.batches import Batches
from vkoga2l.engine.checkpoints import EpochCheckpoint, SafeCheckpointIO
from vkoga2l.engine.monitor import Monitor
from vkoga2l.engine.stage_module import WATCHED
from vkoga2l.errors import InputError
from vkoga2l.numerics.rows import ALONE, World
from vkoga2l.settings.trainer import TrainerSettings


def choose_device(accelerator: str, index: int = 0) -> torch.device:
    """CUDA when present. Never Apple's MPS, which has no float64."""
    if accelerator == "cpu" or (accelerator == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    if index >= torch.cuda.device_count():
        raise InputError(
            f"there is no CUDA device {index}; lower trainer.devices or set trainer.accelerator=cpu"
        )
    return torch.device("cuda", index)


@dataclass
class Runtime:
    device: torch.device
    world: World = ALONE
    monitor: Monitor = field(default_factory=Monitor)
    checkpoints: Path | None = None  # A folder; a stage resumes from its file there.
    fingerprint: str = ""
    memory_limit: float | None = None  # Bytes for this process; None means what is free.
    neighbours: int = 1  # Ranks on this machine, which share its memory.

    @classmethod
    @contextmanager
    def of(
        cls, trainer: TrainerSettings, world: World = ALONE, local_rank: int = 0, neighbours: int = 1
    ) -> Iterator["Runtime"]:
        """A silent runtime. torch's thread count is put back afterwards."""
        limit, threads = trainer.memory_limit_gb and trainer.memory_limit_gb * 1e9, torch.get_num_threads()
        try:
            torch.set_num_threads(trainer.threads or threads)
            yield cls(
                choose_device(trainer.accelerator, local_rank),
                world,
                memory_limit=limit,
                neighbours=neighbours,
            )
        finally:
            torch.set_num_threads(threads)

    def train(
        self,
        name: str,
        module: LightningModule,
        batches: Batches,
        epochs: int,
        patience: int,
        callbacks: Sequence[Callback],
    ) -> None:
        stopping = EarlyStopping(WATCHED, patience=patience, check_on_train_epoch_end=True)
        path = self.checkpoints / f"{name}.ckpt" if self.checkpoints else None
        resume = self.world.from_first(bool(path and epochs and path.exists()))
        # With nothing to learn there is nothing to share, and DDP would refuse the module.
        world = self.world if epochs else ALONE
        # Under DDP all ranks take part in saving, and Lightning lets only the first write.
        saving = [EpochCheckpoint(path)] if path and (epochs or self.world.rank == 0) else []
        with _quiet_lightning(), _plain_interrupts():
            trainer = Trainer(
                strategy=self._strategy(world),
                accelerator=self.device.type,
                devices=1,
                num_nodes=world.size,
                plugins=[_Started(world), SafeCheckpointIO(self.fingerprint)],
                max_epochs=epochs,
                callbacks=[stopping, *callbacks, *saving],
                logger=False,
                enable_checkpointing=bool(saving),
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
            )
            trainer.fit(module, datamodule=batches, ckpt_path=path if resume else None)

    def _strategy(self, world: World) -> Strategy:
        if world.size == 1:
            return SingleDeviceStrategy(self.device)
        return DDPStrategy(parallel_devices=[self.device], broadcast_buffers=False)


class _Started(LightningEnvironment):
    """The process group exists already. Lightning sees each rank as a node with one device."""

    def __init__(self, world: World) -> None:
        super().__init__()
        self.world = world

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def node_rank(self) -> int:
        return self.world.rank

    def local_rank(self) -> int:
        return 0

    def teardown(self) -> None:
        """The variables that the launcher set are not ours to remove."""


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Lightning's tips and warnings concern choices made here, which a user cannot change."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _plain_interrupts() -> Iterator[None]:
    """Lightning turns Ctrl-C into an exit that ignores further ones, and SIGTERM into success."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    finally:
        for number, handler in handlers.items():
            if on_main_thread and handler is not None:
                signal.signal(number, handler)
