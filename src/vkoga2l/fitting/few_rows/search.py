"""Fitting shapes of growing freedom to few rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import torch
from torch import Tensor

from vkoga2l.fitting.few_rows.likelihood import Likelihood, spaced_targets
from vkoga2l.fitting.few_rows.newton import Trial, fitted
from vkoga2l.fitting.few_rows.optimism import fold_errors
from vkoga2l.fitting.few_rows.shape import Shape
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.model.parts import KernelPart
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.losses import NEGLIGIBLE
from vkoga2l.numerics.rows import Rows
from vkoga2l.numerics.spectrum import Spectrum

# A shape's few parameters are settled by this many rows and targets, and more cost their cube.
MOST_ROWS = 500
_MOST_TARGETS = 64
_ROWS_PER_WAVE = 10
_VALUES_PER_WAVE = 7
_MOST_WAVES = 4
# With fewer rows for each input, a trend on warped inputs could pass through them all by luck.
_ROWS_TO_BEND = 2.5
# Below this log amplitude, the Gaussian is also tried without its second scale.
_FAINT = -6.0
# A fit that leaves this share of the variance unexplained gets a second start.
_POOR = 0.25
_MOST_RIPPLED, _MOST_PAIRED = 12, 6
# With fewer rows for each input, telling the inputs apart must be clearly better than not doing so.
_ROWS_TO_TELL_INPUTS_APART = 2
_HIGHEST_RANK = 8
_MOST_ENTRIES, _ROWS_PER_ENTRY = 400, 3
# Among many starts and directions one may fit by luck, so it must gain this many nats.
_CLEAR_GAIN = 3.0
# A rotation goes on only while it is no more than this many nats behind.
_WITHIN_REACH = 5.0
# A rotation that leaves less than this share of the variance unexplained needs no second opinion.
_BEYOND_LUCK, _FOLDS = 0.005, 5
# The Gaussian falls as fast as Matérn 5/2 with length scales e^0.9 times as long.
_TO_GAUSSIAN = -0.9


@dataclass(frozen=True)
class Search:
    """`start` has the kernel, the structure and the warp's knots that the settings give."""

    start: Geometry
    open_kernel: bool
    open_structure: bool
    open_noise: bool

    def plain(self, rows: Rows, steps: int = 30) -> Trial:
        """A length scale for each input, if the structure is open, and a trend."""
        start, inputs = self.start, rows.x.shape[1]
        frame, zeros = start.embedding.matrix, rows.x.new_zeros(inputs)
        structure = "diagonal" if self.open_structure else start.structure
        if self.open_structure:
            frame = torch.full_like(zeros, float(frame[0, 0])).diag()
        own = {"fixed": {}, "scalar": {"scales": zeros[:1]}, "diagonal": {"scales": zeros}}
        shape = Shape(start.radial, structure, frame, {}, start.regularization, start.embedding.warp).having(
            **own.get(structure, {"entries": frame.flatten()}),
            trend=zeros - 1.5 - math.log(inputs) / 2,
            noise=-4.0 if self.open_noise else None,
        )
        trial = fitted(_likelihood(shape, rows), steps)
        if structure != "diagonal" or not _unexplained(trial.likelihood) > _POOR:
            return trial
        starts = (replace(trial.likelihood, shape=own) for own in _quick_changes(trial.shape))
        again = fitted(min(starts, key=lambda start: start.misfit), steps)
        return again if again.score < trial.score - _CLEAR_GAIN else trial

    def shapes(self, rows: Rows, saved: Geometry | None = None) -> list[Trial]:
        plain = self.plain(rows)
        trials = [plain]
        if self.open_kernel and plain.shape.structure != "fixed":
            trials.append(_refit(plain, _two_scales(plain.shape)))
            if trials[-1].shape.free["fine_amplitude"] < _FAINT:
                trials.append(_refit(plain, trials[-1].shape.having(fine_scales=None, fine_amplitude=None)))
        warp = self.start.embedding.warp
        if warp and any(waves := _waves(plain.likelihood.rows, warp.knots.shape[1])):
            bends = rows.x.new_zeros(len(waves) * max(waves))
            trials += [_refit(own, replace(own.shape, waves=waves).having(bends=bends)) for own in trials]
        if self.open_structure and 1 < rows.x.shape[1] <= rows.total / _ROWS_PER_ENTRY:
            rotations = self._rotations(plain, min(trial.score for trial in trials))
            trials += rotations if rotations and _holds_up(rotations[0], plain) else []
        if (
            saved
            and saved.structure in ("full", "rectangular")
            and saved.embedding.matrix.numel() <= _MOST_ENTRIES
        ):
            trials.append(
                _refit(plain, replace(_rotated(plain.shape, saved.embedding.matrix), kernel=saved.radial))
            )
        if self.open_structure and 1 < rows.x.shape[1] > rows.total / _ROWS_TO_TELL_INPUTS_APART:
            even = _refit(plain, _even(plain.shape))
            if even.score < min(trial.score for trial in trials) + _CLEAR_GAIN:
                return [even]
        return trials

    def _rotations(self, plain: Trial, to_beat: float) -> list[Trial]:
        """A free A, started along the gradients of the plain fit, then cut to fewer rows while that pays."""
        best = _first_rotation(plain.likelihood, _HIGHEST_RANK)
        inputs = best.shape.frame.shape[1]
        while (
            rank := len(best.shape.frame)
        ) > 1 and best.score < to_beat + _WITHIN_REACH + rank * inputs / 2:
            spectrum = Spectrum.of(best.shape.matrix)
            needed = int((spectrum.singular_values > 0.25 * spectrum.singular_values[0]).sum())
            cut = _refit(best, _rotated(best.shape, spectrum.leading(min(needed, rank - 1))), steps=12)
            if cut.score >= best.score:
                break
            best = cut
        if best.score > to_beat + _WITHIN_REACH:
            return []
        trials = [best := _refit(best, best.shape)]
        if self.open_kernel:
            trials.append(_refit(best, _two_scales(best.shape)))
        return [trial for trial in trials if trial.score < to_beat - _CLEAR_GAIN]


def _first_rotation(plain: Likelihood, highest_rank: int) -> Trial:
    return fitted(replace(plain, shape=_rotated(plain.shape, _along_gradients(plain, highest_rank))), 12)


def _holds_up(rotation: Trial, plain: Trial) -> bool:
    """A free A can line up a few spikes by luck, and its evidence does not show that.

    So a rotation that leaves much unexplained is learned afresh without each fold, and judged there.
    """
    rows, rank = plain.likelihood.rows, len(rotation.shape.frame)
    if _unexplained(rotation.likelihood) < _BEYOND_LUCK:
        return True
    numbers, loss = torch.arange(rows.total, device=rows.x.device), 0.0
    for fold in range(_FOLDS):
        held = numbers % _FOLDS == fold
        start = replace(plain.likelihood, rows=rows.own(numbers[~held]))
        for sign, shape in ((1, _first_rotation(start, rank).shape), (-1, fitted(start, 4).shape)):
            whole = replace(plain.likelihood, shape=shape)
            errors = fold_errors(whole.inverse, whole.coefficients, [numbers[held]])
            loss += sign * float(rows.own(numbers[held]).weighted(errors).square().sum())
    return loss < 0


def _unexplained(likelihood: Likelihood) -> float:
    return float(likelihood.errors.square().mean() / (likelihood.rows.y.var(0).mean() + NEGLIGIBLE))


def _likelihood(shape: Shape, rows: Rows) -> Likelihood:
    rows = rows.gathered(MOST_ROWS)
    likelihood = Likelihood(shape, rows.of_targets(spaced_targets(rows.y, _MOST_TARGETS)))
    # Targets that say the same must not outweigh the priors by their number.
    overlap = likelihood.coefficients.T @ likelihood.rows.y / rows.total
    correlation = overlap / (likelihood.signals[:, None] * likelihood.signals).sqrt()
    worth = float(correlation.trace().square() / correlation.square().sum().clamp(min=1))
    return replace(likelihood, worth=max(1.0, worth))


def _quick_changes(shape: Shape) -> Iterator[Shape]:
    """From long length scales a ripple looks like noise. These starts have short ones for a few inputs."""
    scales = shape.free["scales"]
    shape = shape.having(
        trend=shape.free["trend"].clamp(max=-1.5), noise=-2.5 if "noise" in shape.free else None
    )
    likely, short = scales.argsort(descending=True).tolist(), math.log(len(scales)) / 2 + 1.0
    yield shape.having(scales=torch.full_like(scales, 0.7))
    for columns in [*combinations(likely[:_MOST_RIPPLED], 1), *combinations(likely[:_MOST_PAIRED], 2)]:
        own = scales.clamp(max=-1.0)
        own[list(columns)] = short
        yield shape.having(scales=own)


def _refit(earlier: Trial, shape: Shape, steps: int = 30) -> Trial:
    return fitted(replace(earlier.likelihood, shape=shape), steps)


def _even(shape: Shape) -> Shape:
    """All inputs alike, as in ridge regression."""
    free = {name: shape.free[name].mean(0, True) for name in ("scales", "trend")}
    return replace(shape, structure="scalar").having(**free)


def _two_scales(shape: Shape) -> Shape:
    """A Gaussian for the bulk, and a rougher kernel for what is left."""
    scales = shape.matrix.norm(dim=0).clamp(min=1e-3).log()
    gaussian = replace(shape, kernel=Kernel("gaussian")).having(
        fine_scales=scales / 2 + 0.7, fine_amplitude=-4.0
    )
    if "entries" in shape.free:
        return gaussian.having(entries=shape.free["entries"] * math.exp(_TO_GAUSSIAN))
    return gaussian.having(scales=shape.free["scales"] + _TO_GAUSSIAN)


def _waves(rows: Rows, knots: int) -> tuple[int, ...]:
    """For each input. On few levels a warp could fit them all exactly, and would be free between them."""
    if rows.total < _ROWS_TO_BEND * (rows.x.shape[1] + 1):
        return ()
    most = max(1, min(_MOST_WAVES, knots - 1, rows.total // (_ROWS_PER_WAVE * rows.x.shape[1])))
    distinct = 1 + (rows.x.sort(0).values.diff(dim=0) > 1e-9).sum(0)
    return tuple((distinct // _VALUES_PER_WAVE).clamp(max=most).tolist())


def _rotated(shape: Shape, matrix: Tensor) -> Shape:
    structure = "full" if len(matrix) == matrix.shape[1] else "rectangular"
    return replace(shape, structure=structure, frame=matrix).having(scales=None, entries=matrix.flatten())


def _along_gradients(likelihood: Likelihood, highest_rank: int) -> Tensor:
    """The directions in which the fit's gradient varies most, scaled to the same distances."""
    shape, w = likelihood.shape, likelihood.rows.x
    part = KernelPart(shape.matrix, shape.kernel, shape.leading.embedding(w), likelihood.probes)
    gradients = part.gradients(w)
    spectrum = Spectrum.of((gradients - gradients.mean(0)).flatten(0, 1))
    shares = spectrum.singular_values.square().cumsum(0)
    wanted = int((shares < 0.95 * shares[-1]).sum()) + 2
    matrix = spectrum.leading(
        max(1, min(wanted, highest_rank, min(_MOST_ENTRIES, len(w) // _ROWS_PER_ENTRY) // w.shape[1]))
    )
    return matrix * (shape.matrix.norm().clamp(max=w.shape[1] ** 0.5) / matrix.norm().clamp(min=1e-300))
