"""Calls give the same results wherever they are made, and one that is lost is lost alone."""

import itertools
import math
import operator
import os
import time
from functools import partial

import pytest

from qlest.errors import notify
from qlest.workers.executors import CALLS_AHEAD, Executor, Pool
from qlest.workers.process import OutOfTime, WorkerLost


@pytest.fixture(scope="module")
def pool():
    with Pool(2) as workers:
        yield workers


def calls(executor, *functions):
    return list(executor.in_order(operator.call, functions))


def test_results_and_errors_come_in_order(pool):
    for executor in Executor(), pool:
        found = list(executor.in_order(math.sqrt, [4, -1, *range(50)]))
        assert found[0] == 2 and isinstance(found[1], ValueError)
        assert found[2:] == [math.sqrt(n) for n in range(50)]
    assert calls(pool, partial(time.sleep, 0.2), int) == [None, 0]


def test_workers_are_long_lived_and_have_one_thread_each(pool):
    pids = set(calls(pool, *[os.getpid] * 40))
    assert 1 <= len(pids) <= 2 and os.getpid() not in pids
    assert calls(pool, partial(os.getenv, "OMP_NUM_THREADS")) == ["1"]


def test_a_crash_costs_one_call(pool):
    found = calls(pool, int, partial(os._exit, 7), *[float] * 10)
    assert isinstance(found[1], WorkerLost) and "exit code 7" in str(found[1])
    assert [found[0], *found[2:]] == [0] * 11


def test_printing_does_not_garble_a_reply_and_notes_come_back_once(pool, caplog):
    assert calls(pool, partial(os.write, 1, b"\n"), *[partial(notify, "from a worker")] * 3)[0] == 1
    assert caplog.messages == ["note: from a worker"]


def test_a_result_that_cannot_travel_is_an_error(pool):
    assert "cannot return" in str(calls(pool, partial(memoryview, b"a"))[0])


def test_inputs_are_drawn_only_as_needed(pool):
    endless = itertools.count()
    assert len(list(itertools.islice(pool.completed(abs, endless), 5))) == 5
    assert next(endless) <= 5 + 2 * CALLS_AHEAD


def test_a_call_past_its_limit_is_stopped_alone():
    with Pool(1, time_limit=0.5) as limited:
        found = calls(limited, partial(time.sleep, 600), int)
    assert isinstance(found[0], OutOfTime) and found[1] == 0


def test_closing_stops_a_busy_worker():
    with Pool(1) as workers:
        results = workers.in_order(operator.call, [os.getpid, partial(time.sleep, 600)])
        pid = next(results)
    with pytest.raises(ProcessLookupError):
        os.kill(pid, 0)
