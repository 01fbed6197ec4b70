"""A runtime for each further set of targets, whose curves and checkpoints must stay apart."""

from collections.abc import Mapping
from dataclasses import replace

from vkoga2l.engine.monitor import Monitor
from vkoga2l.engine.runtime import Runtime
from vkoga2l.files import ensure_writable


class _Prefixed(Monitor):
    def __init__(self, main: Monitor, prefix: str) -> None:
        super().__init__()
        self.main, self.prefix = main, prefix
        self.notice, self.retried, self.stage = main.notice, main.retried, main.stage  # type: ignore[method-assign]

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        super().scalars(values, step)
        self.main.scalars({f"{self.prefix}/{tag}": value for tag, value in values.items()}, step)


def for_next_targets(runtime: Runtime) -> Runtime:
    """The runtime of the next set of targets, with separate curves and checkpoints after the first."""
    runtime.target_sets += 1
    if runtime.target_sets == 1:
        return runtime
    name = f"targets-{runtime.target_sets}"
    checkpoints = runtime.checkpoints and runtime.checkpoints / name
    if checkpoints and runtime.world.rank == 0:
        ensure_writable(checkpoints)
    return replace(runtime, monitor=_Prefixed(runtime.monitor, name), checkpoints=checkpoints)
