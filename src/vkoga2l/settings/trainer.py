"""The settings of the machine that a fit runs on, and the arguments of Lightning's Trainer."""

import difflib
import re
from datetime import timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from vkoga2l.settings.values import Amount, Count, Positive, Section, Whole

_NO_LOOP = "the stages have no validation, test or prediction loop; see validation.* and data.test_fraction"
_RANKS = "the ranks share out the rows themselves, over DDP; see trainer.devices"
# Why an argument cannot work here, and the values that ask for what happens anyway.
_UNWORKABLE: dict[str, tuple[str, tuple[Any, ...]]] = {
    "precision": ("kernel matrices need float64; see refine.float32", (64, "64", "64-true")),
    "strategy": (_RANKS, ("auto", "ddp")),
    "use_distributed_sampler": (_RANKS, (False,)),
    "num_nodes": ("torchrun or srun decides the number of nodes", (1,)),
    "sync_batchnorm": ("the model has no batch normalization", (False,)),
    "plugins": ("the stages bring their own cluster and checkpoint plugins", ()),
    "logger": ("loggers come from the config group logger, as in logger=csv", ()),
    "callbacks": ("callbacks come from the config group callbacks", ()),
    "default_root_dir": ("the run's folder is hydra.run.dir", ()),
    "model_registry": ("a checkpoint holds a stage, not the model", ()),
    "barebones": ("early stopping needs the logging that it switches off", (False,)),
    "overfit_batches": ("a step draws its own rows; use data.max_train_rows", (0,)),
    "enable_autolog_hparams": ("the run logs its settings itself", (True,)),
    "inference_mode": (_NO_LOOP, (True, False)),
    "num_sanity_val_steps": (_NO_LOOP, (0,)),
    "check_val_every_n_epoch": (_NO_LOOP, (1,)),
    "val_check_interval": (_NO_LOOP, ()),
    **{f"limit_{loop}_batches": (_NO_LOOP, (0,)) for loop in ("val", "test", "predict")},
}


class MachineSettings(Section):
    accelerator: Literal["auto", "cpu", "cuda", "gpu"]
    devices: Count | Literal["auto"] | tuple[Whole, ...]
    threads: Annotated[Count, Field(le=4096)] | None
    timeout_seconds: Count
    progress: bool
    memory_limit_gb: Positive | None

    @field_validator("accelerator", mode="before")
    @classmethod
    def _has_float64(cls, name: Any) -> Any:
        if name in ("mps", "tpu", "xla", "hpu"):
            raise ValueError("must be a device with float64, which kernel matrices need: 'cpu' or 'gpu'")
        return name

    @field_validator("devices", mode="before")
    @classmethod
    def _as_lightning_spells_them(cls, devices: Any) -> Any:
        if isinstance(devices, str) and "," in devices:
            return devices.rstrip(",").split(",")
        return "auto" if devices in (-1, "-1") else devices

    @model_validator(mode="after")
    def _check(self) -> Self:
        if isinstance(self.devices, tuple):
            if not self.devices or len(set(self.devices)) < len(self.devices):
                raise ValueError("trainer.devices must list at least one GPU, and each only once")
            if self.accelerator == "cpu":
                raise ValueError(
                    "a list in trainer.devices names GPUs; on the CPU, give a number of processes"
                )
        return self


class TrainerSettings(MachineSettings):
    """Adds Lightning's arguments; None means not given. All are plain values, so none can name code."""

    max_time: Amount | None = None  # Seconds.
    max_epochs: Whole | None = None
    min_epochs: Whole | None = None
    max_steps: Count | Literal[-1] | None = None
    min_steps: Whole | None = None
    limit_train_batches: Annotated[Count, Field(strict=True)] | Annotated[Positive, Field(le=1)] | None = None
    fast_dev_run: bool | Count | None = None
    accumulate_grad_batches: Count | None = None
    gradient_clip_val: Amount | None = None
    gradient_clip_algorithm: Literal["norm", "value"] | None = None
    deterministic: bool | Literal["warn"] | None = None
    benchmark: bool | None = None
    detect_anomaly: bool | None = None
    profiler: Literal["simple", "advanced", "pytorch"] | None = None
    log_every_n_steps: Count | None = None
    reload_dataloaders_every_n_epochs: Whole | None = None
    enable_checkpointing: bool | None = None
    enable_progress_bar: bool | None = None
    enable_model_summary: bool | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_the_unworkable(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        for key in [key for key in given if key not in cls.model_fields]:
            if key not in _UNWORKABLE:
                near = difflib.get_close_matches(str(key), cls.model_fields, n=1)
                hint = f"; did you mean trainer.{near[0]}?" if near else ""
                raise ValueError(f"trainer.{key} is not a setting{hint}")
            reason, harmless = _UNWORKABLE[key]
            if given[key] not in (None, *harmless):
                raise ValueError(f"trainer.{key} cannot work here: {reason}")
        return {key: value for key, value in given.items() if key in cls.model_fields}

    @field_validator("max_time", mode="before")
    @classmethod
    def _in_seconds(cls, time: Any) -> float | None:
        if isinstance(time, str) and re.fullmatch(r"\d+(:\d\d){3}", time.strip()):
            time = dict(zip(("days", "hours", "minutes", "seconds"), map(int, time.split(":")), strict=True))
        try:
            return (
                None
                if time is None
                else (timedelta(**time) if isinstance(time, dict) else time).total_seconds()
            )
        except (AttributeError, TypeError, OverflowError):
            raise ValueError("must be DD:HH:MM:SS, or a mapping such as {minutes: 5}") from None

    def lightning_arguments(self) -> dict[str, Any]:
        """The arguments for Lightning's Trainer that the user has given."""
        return self.model_dump(exclude=set(MachineSettings.model_fields), exclude_none=True)
