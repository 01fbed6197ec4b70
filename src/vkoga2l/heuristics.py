"""The rules that rest on experience. benchmarks/ablation.py switches off each, to see what it buys."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum


class Heuristic(Enum):
    SQUARE_ROOT = "Try the square root of a target as well as its logarithm."
    TRANSFORM_VETO = "Refuse a target's transform that raises the squared error in the user's units."
    TRANSFORM_BY_GRADIENTS = "Let the gradients count in the choice of transforms."
    SATURATION = "Try a logistic link for a target that levels off."
    SATURATION_ROWS = "Do not try that link on more than 500 rows."
    GLITCHES = "Leave out values that are far off while their neighbours are not."

    RESTART = "Restart a poor marginal likelihood fit from short length scales."
    TWO_SCALES = "Try a Gaussian plus a rougher kernel."
    PLAIN_GAUSSIAN = "Try the Gaussian alone where the rougher kernel all but vanishes."
    ROTATION = "Try a free A on few rows."
    ROTATION_RANK = "Drop rows of that A while the evidence improves."
    ROTATION_CHECK = "A free A must also win a nested cross-validation."
    EQUAL_SCALES = "Prefer one length scale for all inputs when there are very few rows for each."
    QUADRATIC = "Try a quadratic trend on few rows."
    ADDITIVE = "Try a kernel for each input alone, where there are few rows for each."
    CENSORING = "Try a response that goes on beyond the bound at which a target piles up."
    NONLINEAR = "Try the nonlinear layer where the held-out errors suggest it."
    NONLINEAR_TRIGGER = "Skip the nonlinear layer where the held-out errors do not suggest it."
    OPTIMISM = "Enlarge held-out errors for hyperparameters that have seen the rows."

    SETTLED = "Skip the Rippa loss where the marginal likelihood has left almost no error."
    DEEP = "Let the deep first layer compete with the linear one."
    DEEP_DROP = "Stop training the deep layer once it is unlikely to win."
    PROJECTION = "Refine a nearly exact model by variable projection."
    REOPENING = "Lengthen the shortest rows of A before refinement."
    SLOW_REFINEMENT = "Lower the learning rate of refinement when there are few rows for each center."

    EVENED_START = "With many inputs, start A with each stretched where its derivative is large."
    DIRECTIONS_START = "Start A along the directions in which the gradients vary."
    VALUES_START = "Start A from the model of the values alone."
    ROUGHENING = "Add a little noise to gradients that vary along few directions."

    BASE_MARGIN = "A base model must cut the score by 30%."
    BASE_EXPLAINS = "With very few runs, a base model must explain half of what a plane leaves."

    FOLDS_IN_SCORE = "Let left-out groups or levels count in the score."
    PINNED_ROWS = "Count the leave-one-out MSE as at least a hundredth of that of groups or levels."
    AVERAGING = "Average the best candidates instead of taking one."
    LEVEL_TERMS = "Widen the error bars between the levels of a grid."
    BEYOND_RANGE = "Widen the error bars beyond the training range."
    OFF_AXIS = "Widen the error bars off the axes of one-at-a-time runs."
    LOCAL_SCALE = "Let the error bars follow the size of the held-out errors from place to place."
    FEW_GROUPS = "With greedy centers, learn no local scale from fewer than 50 held-out groups."
    IGNORED_ROWS = "Do not take the errors of light rows for noise if their neighbours share them."
    HEAVY_TAILS = "Give intervals heavier tails than normal ones."
    SMALL_SAMPLE_MARGIN = "Widen error bars that were fitted to few errors."

    TRUSTING_PICKS = "Let most picks towards a goal shrink the model's deviations."
    LOCAL_PHASE = "Let a study pick most runs from a local model around its best run."
    WHOLE_MODEL_ON_LIMITS = "Where nearby runs miss a limit, search the trust region with the whole model."
    TWIN_RUN = "Where the fit finds noise, run the best design again to see whether the solver has any."
    WAVES = "With few rows for each input, let some draws for yields and indices vary along any input."

    @property
    def is_on(self) -> bool:
        """Ask last in a condition, so that the ablation sees where the rule can make a difference."""
        return self not in _switched_off


_switched_off: set[Heuristic] = set()


@contextmanager
def without(heuristic: Heuristic) -> Iterator[None]:
    """Switch a rule off for the whole process. This is for benchmarks and tests."""
    _switched_off.add(heuristic)
    try:
        yield
    finally:
        _switched_off.remove(heuristic)
