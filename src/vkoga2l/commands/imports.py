"""Importing large libraries faster."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_MANY_MODULES = 100


@contextmanager
def importing() -> Iterator[None]:
    """Imports make a million objects that live until exit. The collector would walk them again and again."""
    enabled, before = gc.isenabled(), len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        # Freezing for every job of a sweep would keep the garbage of each.
        if len(sys.modules) > before + _MANY_MODULES:
            gc.freeze()
        if enabled:
            gc.enable()
