"""The parameters of a RippaModule: how they are made from the data, read, and rebuilt from a checkpoint."""

from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import MeanMetric

from vkoga2l.compat.first_layers import from_earlier_pickle, upgraded_checkpoint
from vkoga2l.engine.batches import Batch, as_batch
from vkoga2l.engine.stage_module import StageModule
from vkoga2l.errors import InputError, UserPartError
from vkoga2l.fitting.hyperparameters import Hyperparameters, configured_kernel
from vkoga2l.fitting.layers.first_layer import FirstLayer, ReadableTensor, trained_form
from vkoga2l.fitting.layers.kinds import first_layer
from vkoga2l.fitting.layers.linear import LinearLayer
from vkoga2l.fitting.paper.contracts import check_kernel, check_layer, check_loss, check_supplied
from vkoga2l.fitting.paper.data_module import PreparedRows, checked_pair, rows_of
from vkoga2l.fitting.paper.options import warn_of_unread_options
from vkoga2l.fitting.paper.start import leading_directions
from vkoga2l.numerics.least_squares import LEAST_REGULARIZATION
from vkoga2l.numerics.losses import KernelFlowLoss, LikelihoodLoss, RippaLoss
from vkoga2l.numerics.networks import frozen_copy
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.scaling import Scaling
from vkoga2l.numerics.target_transform import TargetTransform
from vkoga2l.numerics.user_kernel import UserKernel
from vkoga2l.settings.fit import Settings

# λ has orders of magnitude to cover, so its logarithm moves faster than the rest.
_REGULARIZATION_RATE = 2.0
_SAMPLE_ROWS, _FIXED_ROWS = 10_000, 16_384
# The entry of a checkpoint from which the parameters can be made without the data.
_ENTRY = "two_layer_kernel"


class TwoLayerKernel(StageModule):
    """Holds the first `layer`, the radial `kernel`, the `regularization` λ and the `loss`."""

    layer: nn.Module
    initial_regularization: Tensor

    def __init__(self, settings: Settings, start: Any = None) -> None:
        super().__init__()
        self.settings, parts = settings, settings.parts
        if isinstance(parts.layer, nn.Module):
            self.layer = parts.layer
        if isinstance(parts.kernel, nn.Module):
            self.radial_function = parts.kernel.double()
        losses = {"likelihood": LikelihoodLoss(), "kernel_flow": KernelFlowLoss()}
        self.loss = parts.loss or losses.get(settings.loss.kind) or RippaLoss(settings.rippa.folds)
        if isinstance(self.loss, nn.Module):
            self.loss.double()
        # A training loss that is NaN must show, so it is not skipped.
        self.train_loss = MeanMetric(nan_strategy="disable").set_dtype(torch.float64)
        self.val_loss, self.test_loss = (MeanMetric().set_dtype(torch.float64) for _ in range(2))
        self.rows: PreparedRows | None = None
        self._transforms: tuple[Scaling, TargetTransform] | None = None
        self._shape: tuple[int, int] | None = None  # Of the start, once the parameters are made.
        self._start = None if start is None else _as_matrix(start, settings)
        # Warps and hidden units are placed among the rows, so they have to wait for those.
        if self._start is not None and not (settings.warps or settings.layer.kind == "units"):
            self._build(self._start[:1].repeat(2, 1))

    @property
    def A(self) -> Tensor:
        """(b, d), for the scaled inputs. It takes gradients, and NumPy may read it."""
        if not hasattr(self, "layer"):
            raise InputError("the module has no A until it has seen the data; fit it, or give it a start A=")
        if not isinstance(matrix := getattr(self.layer, "A", None), Tensor):
            raise InputError("the module has no A, since a layer of yours takes its place; use module.layer")
        return matrix.as_subclass(ReadableTensor) if type(matrix) is Tensor else matrix

    @A.setter
    def A(self, value: Any) -> None:
        matrix = _as_matrix(value, self.settings)
        if self._shape is None:
            self._start = matrix
        elif matrix.shape != self.A.shape:
            raise InputError(f"A must have the shape {tuple(self.A.shape)}, not {tuple(matrix.shape)}")
        elif isinstance(self.layer, LinearLayer):
            self.layer.start_at(matrix)
        else:
            self.A.data.copy_(matrix)

    @property
    def regularization(self) -> Tensor:
        """λ"""
        if self.log_ratio is None:
            return self.initial_regularization
        return (
            self.initial_regularization * (_REGULARIZATION_RATE * self.log_ratio).exp() + LEAST_REGULARIZATION
        )

    def scaled_inputs(self, x: Tensor) -> Tensor:
        """u in float64, from inputs (rows, d) in the units of the data. Before any data, u is x."""
        if self._shape is None:
            raise InputError("the module has no parameters until it has seen the data; fit it, or give it A=")
        x = torch.as_tensor(x, device=self.device).double()
        if x.ndim < 2 or x.shape[-1] != self._shape[1]:
            raise InputError(f"the module takes inputs (rows, {self._shape[1]}), not {tuple(x.shape)}")
        return x if self._transforms is None else self._transforms[0].on(x.device)(x)

    def hyperparameters(self) -> Hyperparameters:
        """What has been learned so far, on the device of the rows and cut off from autograd."""
        assert self.rows is not None
        u, kernel = self.rows.data.fitting.x, self.kernel
        if isinstance(kernel, UserKernel) and isinstance(kernel.function, nn.Module):
            kernel = UserKernel(function=frozen_copy(kernel.function, u.device))
        structure = self.layer.structure if isinstance(self.layer, FirstLayer) else "full"
        return Hyperparameters(
            trained_form(self.layer, u), kernel, float(self.regularization.detach()), structure
        )

    def fixed_batches(self) -> Batch:
        """The same batches of this rank's training rows at each call."""
        assert self.rows is not None
        rows = self.rows.data.fitting
        share = rows.total // rows.world.size
        size = min(self.settings.rippa.batch_sizes[-1], share)
        count = max(1, min(share, _FIXED_ROWS) // size)
        return tuple(
            part[: count * size].unflatten(0, (count, size)).to(self.device) for part in as_batch(rows)
        )

    def setup(self, stage: str) -> None:
        """Scale the rows, make the parameters for them, and check a user's parts before any training."""
        for metric in (self.train_loss, self.val_loss, self.test_loss):
            metric.sync_on_compute = metric._to_sync = self.trainer.world_size > 1
        if stage != "fit" and self._shape is not None:
            return
        check_supplied(self.settings)
        self.rows = rows_of(self.trainer, stage, self.settings)
        rows, transforms = self.rows.data.fitting, self.rows.data.table.transforms
        self._transforms = transforms.inputs, transforms.targets
        if self._shape is None:
            if self._start is None and self.settings.metric.rank and self.settings.layer.kind != "user":
                self._start = leading_directions(rows, self.settings)
            self._build(rows.gathered(_SAMPLE_ROWS).x)
        if self._shape and self._shape[1] != rows.x.shape[1]:
            raise InputError(
                f"the module is for {self._shape[1]} inputs, but the data have {rows.x.shape[1]}"
            )
        if self.settings.parts.loss:
            check_loss(self.loss, rows.gathered(8).y)
        if stage == "fit":
            warn_of_unread_options(self.trainer, self.settings, self.rows.settings)

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Batch:
        """Scale a plain DataLoader's (x, y). A TensorDataModule gives stacks of batches that are scaled."""
        if isinstance(batch, tuple | list) and getattr(batch[0], "ndim", 0) == 3:
            return tuple(batch)
        self.unscaled_batch = x, y = checked_pair(batch)
        return self.scaled_inputs(x), y if self._transforms is None else self._transforms[1].on(
            y.device
        ).to_standard(y)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = [
            {field.name: getattr(one, field.name) for field in fields(one)} for one in self._transforms or ()
        ]
        parts = [role for role in ("layer", "kernel", "loss") if getattr(self.settings.parts, role)]
        checkpoint[_ENTRY] = {"shape": self._shape, "transforms": stored, "user_parts": parts}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if _ENTRY not in checkpoint:
            checkpoint[_ENTRY], settings = upgraded_checkpoint(checkpoint["state_dict"], self.settings)
            if self._shape is None:
                self.settings = settings
        entry = checkpoint[_ENTRY]
        if lacking := [role for role in entry["user_parts"] if not getattr(self.settings.parts, role)]:
            arguments = ", ".join(f"{role}=..." for role in lacking)
            raise UserPartError(f"the checkpoint holds weights and no code; give the module your {arguments}")
        if self._shape is None:
            # The state that is loaded next replaces all that these rows and this start decide.
            self._start = torch.eye(*entry["shape"], dtype=torch.float64)
            self._build(torch.linspace(-1, 1, 4).double()[:, None].repeat(1, entry["shape"][1]))
        if self._trainer is None and "vkoga2l" in checkpoint:
            # A run's model has the weights of its best epoch, if it kept any.
            checkpoint["state_dict"].update(checkpoint["state_dict"]["_extra_state"]["best"])
        if self._transforms is None and entry["transforms"]:
            scaling, targets = entry["transforms"]
            self._transforms = Scaling(**scaling), TargetTransform(**targets)

    def _build(self, u: Tensor) -> None:
        """Make the parameters for scaled inputs like the rows u."""
        start = Hyperparameters.initial(Rows.whole(u, u), self.settings)
        if self._start is not None:
            if self._start.shape[1] != u.shape[1]:
                raise InputError(
                    f"A has {self._start.shape[1]} columns, but the data have {u.shape[1]} inputs"
                )
            is_square = len(self._start) == u.shape[1]
            structure = start.structure.replace("rectangular", "full") if is_square else "rectangular"
            start = replace(
                start, embedding=replace(start.embedding, matrix=self._start.to(u)), structure=structure
            )
        self.layer = first_layer(self.settings, start, u)
        rank = check_layer(self.layer.to(u.device), u) if self.settings.parts.layer else len(self.A)
        self.kernel = configured_kernel(self.settings.kernel, rank)
        if self.settings.parts.kernel:
            self.kernel = check_kernel(self.settings.parts.kernel)
        self.register_buffer("initial_regularization", u.new_tensor(start.regularization))
        self.log_ratio = nn.Parameter(u.new_zeros(())) if self.settings.rippa.learn_regularization else None
        self._shape = len(start.embedding.matrix), u.shape[1]

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves the rows out."""
        return super().__getstate__() | {"rows": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "fit_settings" in state:
            from_earlier_pickle(self, state)
        else:
            super().__setstate__(state)


def _as_matrix(given: Any, settings: Settings) -> Tensor:
    if settings.layer.kind == "user":
        raise InputError("a layer of yours takes the place of A, so give only one of the two")
    if not isinstance(given, Tensor):
        given = torch.as_tensor(given, device="cpu")
    matrix = given.detach().to(torch.float64, copy=True)
    if matrix.ndim != 2 or not matrix.numel() or not matrix.isfinite().all():
        raise InputError(f"A must be a finite matrix (b, inputs), but it has the shape {tuple(matrix.shape)}")
    return matrix
