import itertools
import sys
import threading

import pytest

from vkoga2l.engine import threads


@pytest.mark.skipif(sys.platform != "linux", reason="only GNU OpenMP is known to behave so")
@pytest.mark.parametrize("busy", [False, True])
def test_idle_teams_start_only_beside_a_busy_program_and_end_with_the_fit(busy, monkeypatch):
    looked, started, clock = threading.Semaphore(0), threading.Event(), itertools.count(step=1e6 * busy)

    def others_seconds(cores):
        looked.release()
        return next(clock)

    monkeypatch.setattr(threads, "_LOOK_SECONDS", 0.001)
    monkeypatch.setattr(threads, "_others_seconds", others_seconds)
    monkeypatch.setattr(threads, "_idle_team", lambda done: started.set() or done.wait())
    before = set(threading.enumerate())
    with threads.sharing_cores(2):
        assert started.wait(30) if busy else all(looked.acquire(timeout=30) for _ in range(5))
    assert started.is_set() == busy
    assert set(threading.enumerate()) <= before
