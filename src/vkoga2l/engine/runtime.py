"""Where a fit runs and reports, and how its stages get a Lightning Trainer."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy, Strategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.nn.parallel import DistributedDataParallel

from vkoga2l.engine.batches import Batches
from vkoga2l.engine.checkpoints import EpochCheckpoint, SafeCheckpointIO
from vkoga2l.engine.devices import choose_device, explain_choice, process_count
from vkoga2l.engine.monitor import STAGE_TITLES, Monitor
from vkoga2l.engine.process_state import full_precision, plain_interrupts, quiet_lightning, torch_flags_kept
from vkoga2l.engine.stage_logger import StageLogger
from vkoga2l.engine.stage_module import WATCHED
from vkoga2l.engine.threads import sharing_cores
from vkoga2l.engine.time_limit import TimeLimit
from vkoga2l.errors import InputError
from vkoga2l.numerics.rows import ALONE, World
from vkoga2l.settings.trainer import TrainerSettings
from vkoga2l.wording import first_line


@dataclass
class Runtime:
    device: torch.device
    world: World = ALONE
    monitor: Monitor = field(default_factory=Monitor)
    checkpoints: Path | None = None  # A folder; a stage resumes from its file there.
    saves: bool = True
    fingerprint: str = ""
    memory_limit: float | None = None  # Bytes for this process; None means what is free.
    neighbours: int = 1  # Ranks on this machine, which share its memory.
    arguments: dict[str, Any] = field(default_factory=dict)  # The user's, for each Trainer.
    time_limit: TimeLimit | None = None
    make_callbacks: Callable[[], list[Callback]] = (
        list  # The user's. They have state, so each stage gets its own.
    )
    loggers: Sequence[Logger] = ()
    trained: list[str] = field(default_factory=list)  # The stages that had epochs to run.
    target_sets: int = 0  # How many sets of targets have had their Lightning stages.

    @classmethod
    @contextmanager
    def of(
        cls,
        trainer: TrainerSettings,
        world: World = ALONE,
        local_rank: int = 0,
        neighbours: int = 1,
        rows: int | None = None,
    ) -> Iterator["Runtime"]:
        """A silent runtime for `rows` rows. torch's thread count and flags are put back afterwards."""
        arguments = trainer.lightning_arguments()
        seconds = arguments.pop("max_time", None)
        runtime = cls(
            choose_device(trainer, local_rank, rows if world.size == 1 else None),
            world,
            memory_limit=trainer.memory_limit_gb and trainer.memory_limit_gb * 1e9,
            neighbours=neighbours,
            saves=arguments.pop("enable_checkpointing", True),
            arguments=arguments,
            time_limit=None if seconds is None else TimeLimit(seconds),
        )
        if choice := explain_choice(trainer, runtime.device):
            runtime.monitor.notice(choice)
        if process_count(trainer) > world.size:
            runtime.monitor.notice("The estimator fits on one device; only `vkoga2l train` starts more.")
        with full_precision(runtime.device), ExitStack() as undo:
            undo.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(trainer.threads or torch.get_num_threads())
            undo.enter_context(sharing_cores(torch.get_num_threads()))
            if trainer.deterministic is not None or trainer.benchmark is not None:
                undo.enter_context(torch_flags_kept)
            if trainer.deterministic:
                # Also for the stages that come before the first Trainer.
                torch.set_deterministic_debug_mode("warn" if trainer.deterministic == "warn" else "error")
            yield runtime

    def train(
        self,
        name: str,
        module: LightningModule,
        batches: Batches,
        epochs: int,
        patience: int,
        callbacks: Sequence[Callback],
        tolerance: float | None = 0.0,
    ) -> None:
        """Run one Lightning stage. It stops early without progress, or with a loss below `tolerance`."""
        # A stage with nothing to learn only runs its hooks, whatever the user's arguments.
        arguments = {"max_epochs": epochs} | (self.arguments if epochs else {})
        epochs = arguments["max_epochs"]
        path = self.checkpoints / f"{name}.ckpt" if self.checkpoints and self.saves else None
        resume = self.world.from_first(bool(path and epochs and path.exists()))
        # With nothing to learn there is nothing to share, and DDP would refuse the module.
        world = self.world if epochs else ALONE
        # Under DDP all ranks take part in saving, and Lightning lets only the first write.
        takes_part = epochs or self.world.rank == 0
        limit = self.time_limit if epochs else None
        had_time = limit and not limit.reached
        if epochs:
            self.trained.append(name)
        with quiet_lightning, plain_interrupts():
            theirs = [one for one in self.make_callbacks() if _serves(one, name)] if takes_part else []
            stopping = EarlyStopping(
                WATCHED, patience=patience, stopping_threshold=tolerance, check_on_train_epoch_end=True
            )
            replaced = any(callback.state_key == stopping.state_key for callback in theirs)
            saving = EpochCheckpoint(path) if path and takes_part else None
            every = list(filter(None, [None if replaced else stopping, limit, *callbacks, *theirs, saving]))
            folder = self.checkpoints.parent if self.checkpoints else None
            defaults = {
                "logger": StageLogger(name, self.monitor, folder, self.loggers) if theirs else False,
                "log_every_n_steps": 1,
                "limit_val_batches": 0,
                "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in every),
                "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in every),
                "enable_model_summary": False,
                "default_root_dir": folder,
            }
            try:
                trainer = self._trainer(world, every, defaults | arguments)
                trainer.fit(module, datamodule=batches, ckpt_path=path if resume else None)
            except MisconfigurationException as error:
                raise InputError(f"Lightning refuses the stage {name}: {first_line(error)}") from error
            except RuntimeError as error:
                if not str(error).startswith("Early stopping conditioned on"):
                    raise
                raise InputError(f"in the stage {name}: {first_line(error)}") from error
        if limit and had_time and limit.reached:
            self.monitor.notice(
                f"trainer.max_time ran out in the stage {name}. The model has what was learned by then."
            )

    def _trainer(self, world: World, callbacks: list[Callback], arguments: dict[str, Any]) -> Trainer:
        return Trainer(
            strategy=self._strategy(world),
            accelerator=self.device.type,
            devices=1,
            num_nodes=world.size,
            plugins=[_Started(world), SafeCheckpointIO(self.fingerprint)],
            callbacks=callbacks,
            use_distributed_sampler=False,
            **arguments,
        )

    def _strategy(self, world: World) -> Strategy:
        if world.size == 1:
            return SingleDeviceStrategy(self.device)
        # Every rank computes the same buffers. Older versions of torch know only the deprecated name.
        known = inspect.signature(DistributedDataParallel).parameters
        name = "forward_sync_buffers" if "forward_sync_buffers" in known else "broadcast_buffers"
        options: dict[str, Any] = {name: False}
        return DDPStrategy(parallel_devices=[self.device], **options)


def _serves(callback: Callback, stage: str) -> bool:
    """A callback that monitors a curve of one stage, such as rippa/loss, goes to that stage alone."""
    owner = str(getattr(callback, "monitor", None)).partition("/")[0]
    return owner not in STAGE_TITLES or owner == stage.partition("-")[0]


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
