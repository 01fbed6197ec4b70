"""Resuming a run whose config.yaml predates some keys."""

from typing import Any

# For each later key, the value with which a fit goes on as it began.
_AS_BEFORE: dict[str, Any] = {
    "rows": {"copies": "keep", "glitches": "keep", "failures": "ignore", "rules": "none"},
    "transform": {"target": "none", "inputs": "none", "range": None, "piles": "none"},
    "metric": {"nonlinear": False},
    "nonlinear": {
        "units": 4,
        "members": 4,
        "epochs": 6,
        "steps_per_epoch": 14,
        "batch_size": 128,
        "learning_rate": 0.15,
    },
    "error_bars": {"local": False},
    "targets": {"sharing": "all"},
    "effort": "normal",
    "layer": {"kind": "linear"},
    "loss": {"kind": "rippa"},
    "optimizer": {"kind": "adam"},
    "deep": {
        "width": 56,
        "depth": 3,
        "bumps": 12,
        "outputs": 8,
        "min_rows": 1000,
        "epochs": 8,
        "steps_per_epoch": 150,
        "passes": 20,
        "batch_size": 192,
        "learning_rate": 0.03,
        "patience": 3,
    },
    "greedy": {"score": None},
    "rippa": {"tolerance": 0.0},
    "refine": {"widths": False, "passes": 1.0},
}


def with_later_keys(config: dict[str, Any]) -> dict[str, Any]:
    """A stored configuration, with the keys that its release did not have."""
    filled = _AS_BEFORE | config
    for key, before in _AS_BEFORE.items():
        if isinstance(before, dict) and isinstance(filled[key], dict):
            filled[key] = before | filled[key]
    if "effort" not in config and isinstance(config.get("kernel"), dict):
        filled["kernel"] = config["kernel"] | {"by_trial": True}
    return filled
