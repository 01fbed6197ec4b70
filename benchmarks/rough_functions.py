"""Generated responses that jump, kink, saturate or scatter unevenly. The inputs lie in the unit cube."""

from collections.abc import Callable

import numpy as np

Function = Callable[..., np.ndarray]  # Of one column for each input.

# The defaults were tuned on these.
TUNED: dict[str, Function] = {
    "jump": lambda a, b, c, d, e: np.where(
        a + 0.6 * b**2 + 0.3 * c > 0.9, 2 + np.sin(3 * d), a * b + 0.5 * d
    ),
    "kink": lambda a, b, c, d, e: np.min([1 + 2 * a * b, 0.6 + 1.5 * c + d**2, 2.5 - a - c * e], 0),
    "resonance": lambda a, b, c, d, e: (
        (1 + c) / np.hypot(1 - ((0.5 + a) / (0.8 + 0.4 * b)) ** 2, 0.06 + 0.1 * d)
    ),
    "floor": lambda a, b, c, d, e: np.maximum(0, 2 * a + b * c - 0.7 * d - 0.9) ** 1.2,
    "front": lambda a, b, c, d, e: 100 / (1 + np.exp(-25 * (a + 0.5 * b * c - 0.4 * d - 0.45))),
}


def _stall(angle, speed, camber, flap):
    critical = 0.55 + 0.2 * speed - 0.15 * flap
    attached = 2 * angle + 0.5 * camber + 0.4 * flap
    return attached - (0.6 + 1.5 * (angle - critical)) * (1 + np.tanh(30 * (angle - critical))) / 2


def _yielding(load, width, height, strength, hardening, notch):
    stress, limit = (1 + 3 * load) * (1 + notch / 2) / ((1 + width) * (1 + height / 2) ** 2), 1 + strength / 2
    return np.minimum(stress, limit) + np.maximum(stress - limit, 0) * (4 + 6 * hardening)


# These were written before any tuning, and measured only after it. Each has its rows, and its noise.
SET_ASIDE: dict[str, tuple[Function, int, Function | None]] = {
    "stall": (_stall, 120, None),
    "yielding": (_yielding, 150, None),
    "buckling": (lambda a, b, c, d: np.minimum((1 + a) ** 3 / (1 + 2 * b) ** 2, 1 + c + d / 3), 80, None),
    "clipping": (lambda a, b, c, d: np.clip(6 * (a - 0.5) * (0.5 + b) + np.sin(3 * c), -0.8, 1.7), 120, None),
    "shock": (lambda a, b, c: 1 - a * b + 0.8 * (a > 0.35 + 0.3 * b + 0.1 * np.sin(4 * c)), 200, None),
    "ignition": (lambda a, b, c, d: 310 + 937 * (0.5 + c) / (1 + np.exp(18 * (0.8 - a - b * d))), 100, None),
    "chirp": (lambda a, b: np.sin(30 * (a - 0.9) ** 4) * np.cos(2 * a - 1.8) + a * b, 60, None),
    "queue": (
        lambda a, b, c: 1 / (1.15 - a * (0.6 + 0.4 * b)) + c,
        250,
        lambda a, b, c: 0.05 / (1.15 - a * (0.6 + 0.4 * b)) ** 2,
    ),
    "turbulence": (
        lambda a, b, c, d, e, f: np.sin(3 * a) + b * c + d / 2,
        700,
        lambda a, b, c, d, e, f: 0.01 + 0.3 * (a + e > 1.2),
    ),
}


def inputs_of(function: Function) -> int:
    return function.__code__.co_argcount


def wing(rows: int, inputs: int, seed: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Many shape parameters that act through a few smooth modes, as on a wing, with a solver's noise."""
    generator = np.random.default_rng([seed, inputs])
    x, place = generator.uniform(-1, 1, (rows, inputs)), np.linspace(0, 1, inputs)
    modes = np.cos(np.pi * np.arange(1, 7) * place[:, None] + generator.uniform(0, 6, 6))
    modes *= generator.lognormal(0, 0.7, (inputs, 1))
    z = x @ (modes / np.linalg.norm(modes, axis=0)) * 3**0.5
    camber, twist, thickness = z.T[:3]
    targets = {
        "lift": camber + 0.3 * twist - 0.1 * camber**2 + 0.05 * twist * thickness,
        "drag": 4
        + camber
        + 0.35 * camber**2
        + 0.3 * np.logaddexp(0, 3 * twist)
        + 0.05 * (z[:, 3:] ** 2).sum(1),
        "moment": twist + 0.1 * (x**2) @ generator.lognormal(0, 1, inputs) + 0.2 * camber * thickness,
    }
    return x, {name: y + 0.03 * generator.normal(size=rows) for name, y in targets.items()}
