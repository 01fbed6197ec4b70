import sys
import threading
import time

import psutil
import pytest
from helpers import run

from vkoga2l.engine import threads

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only GNU OpenMP is known to behave so")


def native_threads():
    """Those that Python did not start, such as OpenMP's."""
    return {entry.id for entry in psutil.Process().threads()} - {t.native_id for t in threading.enumerate()}


def comes_true(condition):
    deadline = time.monotonic() + 30
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.005)
    return met


@pytest.mark.parametrize("busy", [False, True])
def test_beside_a_busy_program_openmp_has_more_threads_than_cores_until_the_fit_ends(
    busy, two_threads, monkeypatch
):
    looks = []
    monkeypatch.setattr(threads, "_LOOK_SECONDS", 0.001)
    monkeypatch.setattr(
        threads, "_others_seconds", lambda cores: looks.append(cores) or 1e6 * busy * len(looks)
    )
    cores, before, python_threads = (
        psutil.Process().cpu_affinity(),
        native_threads(),
        set(threading.enumerate()),
    )
    with threads.sharing_cores(2):
        if busy:
            # With the main thread, that is one more than the cores.
            assert comes_true(lambda: len(native_threads() - before) >= len(cores))
        else:
            assert comes_true(lambda: len(looks) > 5) and native_threads() <= before
    assert set(threading.enumerate()) <= python_threads
    assert comes_true(lambda: native_threads() <= before)


def test_the_processor_time_of_another_process_counts_as_load():
    cores = psutil.Process().cpu_affinity()
    before = threads._others_seconds(cores)
    run([sys.executable, "-c", "import time\nwhile time.process_time() < 0.3: sum(range(9999))"])
    assert threads._others_seconds(cores) - before > 0.1
