"""Fitting shapes of growing freedom to few rows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import torch

from vkoga2l.fitting.few_rows.likelihood import Likelihood, spaced_targets
from vkoga2l.fitting.few_rows.newton import Trial, fitted
from vkoga2l.fitting.few_rows.rotations import MOST_ENTRIES, ROWS_PER_ENTRY, holds_up, rotated, rotation
from vkoga2l.fitting.few_rows.shape import Shape
from vkoga2l.fitting.geometry import Geometry
from vkoga2l.numerics.kernels import Kernel
from vkoga2l.numerics.rows import Rows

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
# Among many starts and directions one may fit by luck, so it must gain this many nats.
_CLEAR_GAIN = 3.0
# A rotation goes on only while it is no more than this many nats behind.
_WITHIN_REACH = 5.0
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
        if structure != "diagonal" or not trial.likelihood.unexplained > _POOR:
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
        if self.open_structure and 1 < rows.x.shape[1] <= rows.total / ROWS_PER_ENTRY:
            trials += self._rotations(plain, min(trial.score for trial in trials))
        if (
            saved
            and saved.structure in ("full", "rectangular")
            and saved.embedding.matrix.numel() <= MOST_ENTRIES
        ):
            trials.append(
                _refit(plain, replace(rotated(plain.shape, saved.embedding.matrix), kernel=saved.radial))
            )
        if self.open_structure and 1 < rows.x.shape[1] > rows.total / _ROWS_TO_TELL_INPUTS_APART:
            even = _refit(plain, _even(plain.shape))
            if even.score < min(trial.score for trial in trials) + _CLEAR_GAIN:
                return [even]
        return trials

    def _rotations(self, plain: Trial, to_beat: float) -> list[Trial]:
        best = rotation(plain.likelihood, to_beat + _WITHIN_REACH)
        if best.score > to_beat + _WITHIN_REACH:
            return []
        trials = [best := _refit(best, best.shape)]
        if self.open_kernel:
            trials.append(_refit(best, _two_scales(best.shape)))
        trials = [trial for trial in trials if trial.score < to_beat - _CLEAR_GAIN]
        return trials if trials and holds_up(trials[0].likelihood, plain.likelihood) else []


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
