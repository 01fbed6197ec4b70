"""Turning what a user can mend into one line and an exit code."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from vkoga2l.errors import InputError
from vkoga2l.machine import out_of_memory


def is_expected(error: BaseException) -> bool:
    return isinstance(error, InputError | OSError) or out_of_memory(error) is not None


def explain(error: BaseException) -> str:
    if shortage := out_of_memory(error):
        return shortage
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
    except Exception as error:
        if not is_expected(error):
            raise
        print(f"error: {explain(error)}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)
    finally:
        signal.signal(signal.SIGTERM, earlier)
