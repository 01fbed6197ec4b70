"""The choices that settings, stored files and the mathematics have in common."""

from typing import Literal

Structure = Literal["full", "rectangular", "symmetric", "diagonal", "scalar", "fixed"]
ScalingKind = Literal["none", "standard", "tanh", "robust"]
HIGHEST_ORDER = {"matern": 20, "gaussian": 0, "inverse_multiquadric": 0, "wendland": 3}
# Of an activation of the deep layer. With more, its polynomial form would overflow.
MOST_BUMPS = 24
