"""Turning what a user can mend into one line and an exit code."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from vkoga2l.errors import InputError

EXPECTED = (InputError, OSError, MemoryError)


def explain(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; lower greedy.max_centers or data.max_train_rows"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return " ".join(str(error).splitlines())


@contextmanager
def reporting_failures() -> Iterator[None]:
    # An exception, unlike the default action, lets scratch files be removed.
    earlier = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    except BrokenPipeError:
        # The reader has had enough, as with `| head`. Python must not try to flush at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(128 + 13)
    except EXPECTED as error:
        print(f"error: {explain(error)}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, earlier)
