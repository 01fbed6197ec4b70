"""The typed, checked settings of a fit. Their defaults stand in conf/, not here."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PrivateAttr, StrictBool, field_validator, model_validator

from vkoga2l.compat.run_configs import with_later_keys
from vkoga2l.settings.choices import HIGHEST_ORDER, MOST_BUMPS, ScalingKind, Structure
from vkoga2l.settings.user_parts import UserParts
from vkoga2l.settings.values import Amount, Count, Fraction, Positive, Section, Several, Whole

_MANY_ROWS_FOR_A_DEEP_LAYER = 6000


class ScalingSettings(Section):
    inputs: ScalingKind
    target: bool


class RowSettings(Section):
    copies: Literal["count", "once", "keep"]
    glitches: Literal["auto", "keep"]
    failures: Literal["learn", "ignore"]
    rules: Literal["auto", "none"]


class TransformSettings(Section):
    target: Literal["auto", "none", "log"]
    inputs: Literal["auto", "none"]
    range: dict[str, tuple[float | None, float | None]] | None
    piles: Literal["auto", "none"]

    @field_validator("range", mode="before")
    @classmethod
    def _check_range(cls, given: Any) -> Any:
        if given is None:
            return None
        if not isinstance(given, Mapping):
            raise ValueError(
                "must give a floor and a ceiling by target, as in {yield:[0,100],damage:[0,null]}"
            )
        return {str(name): _ends(str(name), ends) for name, ends in given.items()}


def _ends(name: str, ends: Any) -> tuple[float | None, float | None]:
    pair = list(ends) if isinstance(ends, list | tuple) else []
    if len(pair) == 2 and all(
        end is None or (isinstance(end, Real) and not isinstance(end, bool)) for end in pair
    ):
        low, high = (
            sign * math.inf if end is None else float(end) for sign, end in zip((-1, 1), pair, strict=True)
        )
        if low < high:
            return None if math.isinf(low) else low, None if math.isinf(high) else high
    raise ValueError(
        f"transform.range: {name!r} needs [floor,ceiling], each a number or null and ascending, not {ends!r}"
    )


class TargetSettings(Section):
    sharing: Literal["auto", "all"]


class KernelSettings(Section):
    family: Literal["auto", "matern", "gaussian", "inverse_multiquadric", "wendland", "user"]
    nu: Positive | None = None
    order: Annotated[Whole, Field(le=HIGHEST_ORDER["wendland"])] | None = None
    by_trial: bool = False  # Only for resuming the runs that chose their kernel so.

    @model_validator(mode="after")
    def _check(self) -> Self:
        highest = HIGHEST_ORDER["matern"] + 0.5
        if self.family == "matern" and (self.nu is None or self.nu % 1 != 0.5 or self.nu > highest):
            raise ValueError(f"kernel.nu must be one of 0.5, 1.5, 2.5, ..., {highest}, not {self.nu}")
        if self.family == "wendland" and self.order is None:
            raise ValueError("kernel.order must be 0, 1, 2 or 3")
        if (self.family != "matern" and self.nu) or (self.family != "wendland" and self.order is not None):
            raise ValueError("kernel.nu goes with kernel=matern, and kernel.order with kernel=wendland")
        return self


class LayerSettings(Section):
    kind: Literal["auto", "linear", "warped", "units", "deep", "user"]


class LossSettings(Section):
    kind: Literal["rippa", "likelihood", "kernel_flow", "user"]


class OptimizerSettings(Section):
    kind: Literal["auto", "adam", "sgd", "soap", "user"]


class DeepSettings(Section):
    width: Annotated[Count, Field(le=1024)]
    depth: Annotated[Count, Field(le=16)]
    bumps: Annotated[Several, Field(le=MOST_BUMPS)]
    outputs: Annotated[Count, Field(le=1024)]
    min_rows: Count | None
    epochs: Count
    steps_per_epoch: Count
    passes: Positive
    batch_size: Several
    learning_rate: Positive
    patience: Count


class MetricSettings(Section):
    structure: Literal["auto", Structure]
    rank: Count | None
    epsilon: Annotated[Positive, Field(ge=1e-12, le=1e12)]
    learn_scales: bool
    nonlinear: StrictBool | Literal["auto"]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.structure == "rectangular" and self.rank is None:
            raise ValueError("metric.structure=rectangular needs metric.rank, the number of rows of A")
        if self.rank is not None and self.structure not in ("auto", "full", "rectangular"):
            raise ValueError(f"metric.rank needs metric.structure=rectangular, not {self.structure}")
        return self


class WarpSettings(Section):
    enabled: bool
    knots: Annotated[Several, Field(le=256)]


class Schedule(Section):
    epochs: Whole
    learning_rate: Positive
    patience: Count


class RippaSettings(Schedule):
    batch_size: Several | Annotated[tuple[Several, ...], Field(min_length=1)]
    stack: Count
    folds: Several | None
    regularization: Amount
    learn_regularization: bool
    log_loss: bool
    decay: bool
    keep: Literal["last", "best"]
    steps_per_epoch: Count | None
    tolerance: Amount

    @property
    def batch_sizes(self) -> tuple[int, ...]:
        """By epoch. The last one serves all later epochs."""
        return self.batch_size if isinstance(self.batch_size, tuple) else (self.batch_size,)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.folds is not None and self.folds > (size := min(self.batch_sizes)):
            raise ValueError(f"rippa.folds must be from 2 to rippa.batch_size, which is {size}")
        if self.learn_regularization and self.regularization == 0:
            raise ValueError("rippa.regularization must be above 0 unless rippa.learn_regularization=false")
        return self


class NonlinearSettings(Section):
    units: Annotated[Count, Field(le=256)]
    members: Annotated[Several, Field(le=32)]
    epochs: Count
    steps_per_epoch: Count
    batch_size: Several
    learning_rate: Positive


class ErrorBarSettings(Section):
    local: bool


class PilotSettings(Section):
    enabled: bool
    min_inputs: Count
    steps: Count


class FewRowsSettings(Section):
    enabled: bool
    max_rows: Count


class GreedySettings(Section):
    max_centers: Count
    target_error: Positive | None
    rule: Literal["p", "f", "f_times_p", "f_over_p"]
    beta: Annotated[float, Field(ge=0)] | None
    stabilization: Annotated[Amount, Field(le=1)]
    regularization: Amount | None
    residual_tolerance: Amount
    power_tolerance: Fraction
    score: Literal["user"] | None

    def penalty(self, learned: float) -> float:
        """μ: the configured one, or else the learned λ."""
        return learned if self.regularization is None else self.regularization


class BlockSettings(Section):
    enabled: bool
    size: Count
    candidates: Count


class RefineSettings(Schedule):
    enabled: bool
    steps_per_epoch: Count
    passes: Positive
    rows: Count
    widths: bool
    float32: bool

    def steps_within_passes(self, step_rows: int, rows: int) -> int:
        """The steps in an epoch, each of `step_rows` out of `rows`, that `passes` allows."""
        return min(self.steps_per_epoch, math.ceil(self.passes * max(1, rows / step_rows)))

    def sample_rows(self, centers: int) -> int:
        """Coefficients that a step finds afresh need many rows, or they fit only the sample."""
        return self.rows if self.widths else max(self.rows, 8 * centers)


class LeastSquaresSettings(Section):
    enabled: bool
    tune_regularization: bool


class ValidationSettings(Section):
    fraction: Annotated[Positive, Field(le=0.5)]
    max_rows: Count


class Settings(Section):
    method: Literal["auto", "paper"]
    effort: Literal["low", "normal", "high"]
    seed: Whole
    scaling: ScalingSettings
    rows: RowSettings
    transform: TransformSettings
    targets: TargetSettings
    layer: LayerSettings
    kernel: KernelSettings
    loss: LossSettings
    optimizer: OptimizerSettings
    deep: DeepSettings
    metric: MetricSettings
    nonlinear: NonlinearSettings
    warp: WarpSettings
    pilot: PilotSettings
    rippa: RippaSettings
    few_rows: FewRowsSettings
    greedy: GreedySettings
    blocks: BlockSettings
    refine: RefineSettings
    least_squares: LeastSquaresSettings
    validation: ValidationSettings
    error_bars: ErrorBarSettings
    _parts: UserParts = PrivateAttr(UserParts())

    @property
    def parts(self) -> UserParts:
        return self._parts

    def with_parts(self, **parts: Any) -> "Settings":
        """With these parts replaced by a user's. None leaves a part as it is."""
        given = {role: part for role, part in parts.items() if part is not None}
        sections: dict[str, dict[str, Section]] = {
            "layer": {"layer": LayerSettings(kind="user")},
            "kernel": {"kernel": KernelSettings(family="user")},
            "loss": {"loss": LossSettings(kind="user")},
            "optimizer": {"optimizer": OptimizerSettings(kind="user")},
            "score": {"greedy": self.greedy.model_copy(update={"score": "user"})},
        }
        changed = self.model_copy(update={key: new for role in given for key, new in sections[role].items()})
        changed._parts = self._parts._replace(**given)
        return changed

    def refines_deep_layer(self, rows: int) -> bool:
        """Whether a table is too large for the deep layer to fit its rows. Only then does refinement gain."""
        return self.refines and rows > _MANY_ROWS_FOR_A_DEEP_LAYER

    def for_deep_layer(self, rows: int) -> "Settings":
        """With the deep layer, and with its own optimizer and schedule for `rows` in place of those of A."""
        steps = min(self.deep.steps_per_epoch, math.ceil(self.deep.passes * rows / self.deep.batch_size))
        schedule = self.deep.model_dump(include=set(RippaSettings.model_fields)) | {
            "steps_per_epoch": steps,
            "stack": 1,
            "tolerance": 0.0,
        }
        if self.refines_deep_layer(rows):
            # There the layer cannot memorize the rows, and gains from twice as many steps of half the size.
            schedule |= {"epochs": 2 * self.deep.epochs, "learning_rate": self.deep.learning_rate / 2}
        changes: dict[str, Section] = {
            "layer": LayerSettings(kind="deep"),
            "rippa": self.rippa.model_copy(update=schedule),
        }
        # The layer makes a row of refinement cost twice as much.
        changes["refine"] = self.refine.model_copy(update={"rows": (self.refine.rows + 1) // 2})
        if self.optimizer.kind == "auto":
            changes["optimizer"] = OptimizerSettings(kind="soap")
        return self.model_copy(update=changes)

    @property
    def warps(self) -> bool:
        """Whether a linear first layer gets warps."""
        return self.layer.kind == "warped" or (self.warp.enabled and not self.has_network)

    @property
    def has_network(self) -> bool:
        """Whether the chosen first layer is so flexible that it can memorize its training rows."""
        return self.layer.kind in ("units", "deep", "user")

    @property
    def chosen_parts(self) -> list[str]:
        """The parts that were chosen, and that only the paper's way of fitting can use."""
        is_chosen = {
            "layer": self.has_network,
            "kernel": self.kernel.family == "user",
            "loss": self.loss.kind != "rippa",
            "optimizer": self.optimizer.kind not in ("auto", "adam"),
        }
        return [role for role in is_chosen if is_chosen[role]]

    @property
    def refines(self) -> bool:
        """Refined centers are no rows, so only least squares can give them coefficients."""
        return self.refine.enabled and self.least_squares.enabled

    @property
    def has_open_structure(self) -> bool:
        """Whether the user has left the form of A to the fit."""
        return self.metric.structure == "auto" and not self.metric.rank

    def free_entries(self, inputs: int) -> int:
        """How many entries A has, if the user has asked for a form in which all are free, or else 0."""
        if self.has_open_structure or self.metric.structure in ("fixed", "scalar", "diagonal"):
            return 0
        return min(self.metric.rank or inputs, inputs) * inputs

    def are_few(self, rows: int) -> bool:
        """Whether so many rows get the search for few rows."""
        return self.few_rows.enabled and rows <= self.few_rows.max_rows

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle of an earlier release lacks the later keys."""
        values = {
            key: vars(value) if isinstance(value, Section) else value
            for key, value in state["__dict__"].items()
        }
        parts = (state.get("__pydantic_private__") or {}).get("_parts", UserParts())
        restored = self.model_validate(with_later_keys(values)).with_parts(**parts._asdict())
        super().__setstate__(restored.__getstate__())

    @classmethod
    def fit_keys(cls, config: dict[str, Any]) -> dict[str, Any]:
        """The entries of a whole configuration that are settings of the fit."""
        return {key: value for key, value in config.items() if key in cls.model_fields}
