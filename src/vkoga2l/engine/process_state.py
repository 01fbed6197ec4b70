"""What a fit or Lightning changes for the whole process, put back when the last fit on any thread is done."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

import torch
from lightning.pytorch.utilities.exceptions import SIGTERMException

_LOG_LEVELS = {
    "lightning.pytorch": logging.ERROR,
    "lightning.fabric": logging.ERROR,
    # These speak only when asked to.
    "lightning.pytorch.profilers": logging.INFO,
    "lightning.pytorch.callbacks.model_summary": logging.INFO,
}


class _Shared:
    """The first thread in makes the change, and the last one out undoes it.

    If each saved and restored for itself, a later one would save the changed state, and restore that.
    """

    def __init__(self, change: Callable[[ExitStack], None]) -> None:
        self._change, self._undo, self._lock, self._users = change, ExitStack(), threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._change(self._undo)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


@_Shared
def quiet_lightning(undo: ExitStack) -> None:
    """Silence Lightning's tips and warnings. They concern choices that a user cannot change."""
    for name, level in _LOG_LEVELS.items():
        logger = logging.getLogger(name)
        undo.callback(logger.setLevel, logger.level)
        logger.setLevel(level)
    undo.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="lightning")


@_Shared
def torch_flags_kept(undo: ExitStack) -> None:
    """Restore torch's `deterministic` and `benchmark` flags, which a Trainer sets and leaves so."""
    undo.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
    undo.callback(torch.set_deterministic_debug_mode, torch.get_deterministic_debug_mode())


@_Shared
def _true_float32(undo: ExitStack) -> None:
    """TF32 has a half's digits, but passes for float32 in refinement's test of its rounding."""
    for backend in (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
        undo.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
    # torch has an older switch too, which sets both of these, and cannot be read while they disagree with it.
    with suppress(RuntimeError):
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
    torch.set_float32_matmul_precision("highest")


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32 inside this."""
    with _true_float32, ExitStack() as undo:
        for kind in filter(torch.amp.is_autocast_available, {"cpu", device.type}):
            undo.enter_context(torch.autocast(kind, enabled=False))
        yield


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Let signals act as usual. Lightning would ignore a second Ctrl-C, and take SIGTERM as success."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    finally:
        for number, handler in handlers.items():
            if on_main_thread and handler is not None:
                signal.signal(number, handler)
