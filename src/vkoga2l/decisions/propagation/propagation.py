"""How the targets scatter when the inputs do, with intervals that include the model's error."""

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from vkoga2l.decisions.propagation.proposals import MOST_PROPOSALS, proposed_runs
from vkoga2l.decisions.propagation.scenarios import scenarios, target_blocks
from vkoga2l.decisions.propagation.yields import Sample, Yield
from vkoga2l.decisions.space import Space
from vkoga2l.errors import InputError
from vkoga2l.model.saved_model import SavedModel
from vkoga2l.model.success import chance_of
from vkoga2l.problem.aims import Aims
from vkoga2l.problem.distributions import BLOCKS, JointDistribution
from vkoga2l.problem.ranges import as_columns
from vkoga2l.problem.space_filling import check_whole
from vkoga2l.snippets import snippet
from vkoga2l.wording import chance_text, listed, percent, value_text

Interval = tuple[float, float]

LEVELS = (0.01, 0.05, 0.5, 0.95, 0.99)
# The rows of a block, and the draws for the targets' statistics, fall to their least as the targets multiply.
_BLOCK_ROWS, _DRAWS, _CELLS = (256, 2048), (80, 400), 2**24
_T_SCORE = float(stats.t.ppf(0.975, BLOCKS - 1))
# A sample is far from the runs at this many times the usual spacing of the centers.
_FAR = 2.0
_NOTABLE, _UNDECIDED, _FEW_MISSES = 0.01, 0.2, 1e-6
# The samples cannot rule out a chance below this.
_RAREST = 1e-9
_BINS = 16
_LEAST_SHARE = 0.005
# With this chance of meeting a limit, a design is half a deviation from it.
_ON_THE_LIMIT = 0.7
# The rows that give the mean noise, and the standardized variance up to which noise is only rounding.
_NOISE_ROWS, _ROUNDING = 512, 1e-6


@dataclass(frozen=True)
class Propagation:
    """The result of `propagate`. An interval is a pair of ends for 95%, and includes the model's error.

    Attributes
    ----------
    chance, chance_interval : the yield, which is the chance that a run succeeds and meets all limits.
    limit_chances, limit_chance_intervals : the chance of meeting each limit, by its text.
    mean, mean_interval, std, std_interval : the mean and the standard deviation of each target, by its name.
    quantiles, quantiles_interval : by target, and then by the level 0.01, 0.05, 0.5, 0.95 or 0.99.
    outside : the share of the distribution that is outside the training range, or far from every run.
    failing : the share of the distribution whose runs are expected to fail, or to lack a needed target.
    importance : each input's share of the scatter of the limit that is missed most, largest first.
        Without a limit on a target, it is the mean share over the targets. Noise has a share of its own.
    proposals : the runs that were asked for, most useful first, as a column for each input.
    notices : sentences on what makes the result doubtful, and what to do about it.
    """

    chance: float
    chance_interval: Interval
    limit_chances: dict[str, float]
    limit_chance_intervals: dict[str, Interval]
    mean: dict[str, float]
    mean_interval: dict[str, Interval]
    std: dict[str, float]
    std_interval: dict[str, Interval]
    quantiles: dict[str, dict[float, float]]
    quantiles_interval: dict[str, dict[float, Interval]]
    outside: float
    failing: float
    importance: dict[str, float]
    proposals: dict[str, np.ndarray] = field(repr=False)
    notices: list[str]

    def _repr_html_(self) -> str:
        rows = [
            (
                name,
                value_text(mean, self.mean_interval[name]),
                value_text(self.std[name], self.std_interval[name]),
            )
            for name, mean in self.mean.items()
        ]
        sentences, header = summary_sentences(self) + self.notices, ("target", "mean", "standard deviation")
        return snippet("The scatter of the targets, with 95% intervals", sentences, header, rows)


def must_move(found: Propagation) -> bool:
    """Whether the design is on a limit or beyond it, where a tighter tolerance cannot save the yield."""
    return min(found.limit_chances.values(), default=1) < _ON_THE_LIMIT


def summary_sentences(found: Propagation) -> list[str]:
    """The yield, the limit that is missed most, and the input that matters most."""
    sentences, subject = [], "the targets"
    if chances := found.limit_chances:
        sentences.append(f"The yield is {chance_text(found.chance, found.chance_interval)}.")
        worst = min(chances, key=chances.__getitem__)
        if len(chances) > 1:
            met = chance_text(chances[worst], found.limit_chance_intervals[worst])
            sentences.append(
                f"The limit that is missed most is {worst}, which is met with a chance of {met}."
            )
        subject = "the results"
    if must_move(found):
        sentences.append(
            "The design is on or beyond a limit, so it must move: tighter tolerances alone will not do. To "
            "find a design with a yield of 95%, give optimize these tolerances and a chance of 0.95."
        )
    name, share = next(iter(found.importance.items()))
    if share >= _LEAST_SHARE:
        sentences.append(
            f"The tolerance of {name} matters most to {subject}, with {share:.0%} of the scatter."
        )
    return sentences or ["The predictions do not vary noticeably under these inputs."]


def propagate(
    saved: SavedModel, distribution: JointDistribution, aims: Aims, seed: int, propose: int = 0
) -> Propagation:
    """Every figure is computed for each of many draws of the whole function."""
    check_whole("the seed", seed, 0)
    check_whole("the number of runs to propose", propose, 0, MOST_PROPOSALS)
    space, names = Space.of(saved, None), saved.schema.targets
    block_rows = int(np.clip(2 ** (_CELLS // (len(names) * _DRAWS[1] * BLOCKS)).bit_length(), *_BLOCK_ROWS))
    sample = Sample.of(distribution, space, block_rows, seed)
    if not sample.x.isfinite().all():
        raise InputError("a distribution gives numbers that are not finite; check its parameters")
    full = sample if block_rows == _BLOCK_ROWS[1] else Sample.of(distribution, space, _BLOCK_ROWS[1], seed)
    limits = Yield.of(saved, aims, distribution, full, seed)
    chances, chance_ends = _chances(limits, distribution, seed)
    values, ends = _statistics(saved, sample, seed)
    # The figures of a target are its mean, its deviation and its quantiles.
    figures, intervals = dict(zip(names, values.T.tolist(), strict=True)), {}
    for name, pairs in zip(names, ends.transpose(2, 1, 0).tolist(), strict=True):
        intervals[name] = [(low, high) for low, high in pairs]

    outside, beyond = _outside(saved, sample.x)
    proposals = proposed_runs(limits, propose, seed) if propose else sample.values[:0]
    found = Propagation(
        chances[0],
        chance_ends[0],
        dict(zip(limits.texts, chances[1:], strict=True)),
        dict(zip(limits.texts, chance_ends[1:], strict=True)),
        {name: figures[name][0] for name in names},
        {name: intervals[name][0] for name in names},
        {name: figures[name][1] for name in names},
        {name: intervals[name][1] for name in names},
        {name: dict(zip(LEVELS, figures[name][2:], strict=True)) for name in names},
        {name: dict(zip(LEVELS, intervals[name][2:], strict=True)) for name in names},
        outside,
        1 - float(chance_of(limits.conditions.results, sample.x).mean()),
        _importance(limits, sample, distribution, chances[1:]),
        as_columns(space.ranges, proposals),
        [],
    )
    found.notices.extend(_notices(found, beyond, has_limits=bool(limits.texts)))
    if noisy := _noisy_targets(saved, sample.x):
        found.notices.append(
            f"Most of the scatter of {listed(noisy)} is noise, which no tighter tolerance would lower. If "
            "your solver has no noise, that is detail which the runs do not resolve, and the scatter is less."
        )
    return found


def _interval(draws: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """(2, …), from a figure for each draw and its sampling error.

    Error bars that are too wide would move all draws to one side, so it also holds the draw without an error.
    """
    low, middle, high = np.quantile(draws[1:], [0.025, 0.5, 0.975], axis=0)
    below, above = middle - np.minimum(low, draws[0]), np.maximum(high, draws[0]) - middle
    return np.stack(
        [middle - np.hypot(below, _T_SCORE * errors), middle + np.hypot(above, _T_SCORE * errors)]
    )


def _chances(limits: Yield, distribution: JointDistribution, seed: int) -> tuple[list[float], list[Interval]]:
    """Of meeting all limits, and each one."""
    draws, errors = limits.chances(_DRAWS[1], seed)
    chances, (low, high) = draws[1:].mean(0), _interval(draws, errors)
    if limits.texts:
        # What none of n samples did may still have a chance of 3 / n.
        unseen = max(3 * limits.sample.weights.min(), 3 / distribution.table_rows, _RAREST)
        low, high = np.minimum(low, 1 - unseen), np.maximum(high, unseen)
    ends = np.minimum(low, chances).clip(0).tolist(), np.maximum(high, chances).clip(max=1).tolist()
    return chances.tolist(), list(zip(*ends, strict=True))


def _statistics(saved: SavedModel, sample: Sample, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean, deviation and quantiles (figures, q) of the targets, and their intervals (2, figures, q)."""
    targets = range(len(saved.schema.targets))
    count = int(np.clip(_CELLS // (len(sample.x) * len(targets)), *_DRAWS))
    draws, errors = (
        np.empty((count, 2 + len(LEVELS), len(targets))),
        np.empty((2 + len(LEVELS), len(targets))),
    )
    for part, numbers in target_blocks(saved.predictive, targets):
        done = 0
        for chunk in scenarios(part, saved.rows, sample.x, count, seed, numbers):
            y = part.transform.from_standard(chunk)
            if not done:
                errors[:, numbers] = _figures(y[0].unflatten(0, (BLOCKS, -1))).std(0, ddof=1) / BLOCKS**0.5
            draws[done : done + len(y), :, numbers] = _figures(y)
            done += len(y)
    ends = _interval(draws, errors)
    ends[:, 1] = ends[:, 1].clip(0)
    return np.median(draws[1:], 0), ends


def _figures(y: Tensor) -> np.ndarray:
    """(…, figures, q), from values (…, rows, q)."""
    ordered = np.sort(y.mT.contiguous().numpy())
    quantiles = [ordered[..., int(level * ordered.shape[-1])] for level in LEVELS]
    return np.stack([ordered.mean(-1), ordered.std(-1), *quantiles], -2)


def _outside(saved: SavedModel, x: Tensor) -> tuple[float, list[str]]:
    """The share of encoded rows that no run is near, and the inputs that leave the training range."""
    beyond = saved.beyond_range(x)
    is_outside = beyond.any(1) | torch.cat([saved.predictive.is_far(one, _FAR) for one in x.chunk(BLOCKS)])
    spans = zip(saved.schema.inputs, saved.schema.spans, strict=True)
    names = [column.name for column, span in spans if beyond[:, span].any(1).double().mean() > _NOTABLE / 10]
    return float(is_outside.double().mean()), names


def _importance(
    limits: Yield, sample: Sample, distribution: JointDistribution, chances: list[float]
) -> dict[str, float]:
    """The share of the variance that each input explains alone, from the means in bins of that input."""
    if margins := limits.margins(sample.x):
        means, noises = margins[min(margins, key=lambda text: chances[limits.texts.index(text)])]
        y, noise = means.numpy()[:, None], noises.numpy()[None]
    else:
        y, noise = limits.saved.predictive.mean(sample.x).numpy(), _mean_noise(limits.saved, sample.x).numpy()
    y, shares, scatter = y - y.mean(0), {}, np.sqrt(y.var(0) + noise)
    y = y / np.where(scatter > 1e-12, scatter, np.inf)
    for column, values in zip(limits.saved.schema.inputs, sample.values.T, strict=True):
        edges = np.quantile(values, np.arange(1, _BINS) / _BINS)
        bins = values if column.levels else np.searchsorted(edges, values)
        members = bins == np.unique(bins)[:, None]
        explained = float(((members @ y) ** 2 / members.sum(1, keepdims=True)).sum(0).mean()) / len(y)
        # The bins of a small table explain this much by chance.
        shares[column.name] = max(0.0, explained - (len(members) - 1) / distribution.table_rows)
    return dict(sorted(shares.items(), key=lambda pair: -pair[1]))


def _mean_noise(saved: SavedModel, x: Tensor) -> Tensor:
    """(q,): the standardized variance of the noise at encoded rows, on average."""
    return saved.predictive.noise(x[:_NOISE_ROWS]).mean(0)


def _noisy_targets(saved: SavedModel, x: Tensor) -> list[str]:
    """Those whose noise is most of their scatter at encoded rows, and more than rounding."""
    noise, scatter = _mean_noise(saved, x), saved.predictive.mean(x[:_NOISE_ROWS]).var(0)
    return [saved.schema.targets[n] for n in (noise > scatter.clamp(min=_ROUNDING)).nonzero()[:, 0].tolist()]


def _notices(found: Propagation, beyond: list[str], has_limits: bool) -> list[str]:
    notices, (low, high) = [], found.chance_interval
    remedy = "Make the runs that --propose gives, train again with them added, and ask again."
    if has_limits and (high - low > _UNDECIDED or 1 - low > max(_FEW_MISSES, 10 * (1 - high))):
        margin = min(high - low, 1 - low) / 2
        verdict = "decide anything" if high - low > _UNDECIDED else "say how rare a miss is"
        notices.append(
            f"The yield may be anywhere from {percent(low, margin)} to {percent(high, margin)}, "
            f"which is too wide to {verdict}. {remedy}"
        )
    if not has_limits and (
        vague := [
            name for name, ends in found.mean_interval.items() if np.ptp(ends) > 2 * found.std[name] > 0
        ]
    ):
        notices.append(f"For {listed(vague)}, the model's error is larger than the scatter. {remedy}")
    if found.outside >= _NOTABLE:
        where = f" It leaves the training range of {listed(beyond)}." if beyond else ""
        notices.append(
            f"{percent(found.outside)} of the distribution lies outside the runs, where the model is a "
            f"guess.{where}"
        )
    if found.failing >= _NOTABLE:
        notices.append(
            f"{percent(found.failing)} of the distribution lies among runs that failed. That share counts "
            "against the yield, but the targets' figures treat it as if its runs had results."
        )
    return notices
