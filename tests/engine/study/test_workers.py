import concurrent.futures as futures
import itertools
import multiprocessing
import signal
import threading
import time

import numpy as np
import pytest

import rsjax as rs
from tests.engine import simulators
from tests.engine.simulators import normal, run

CALLS, TOGETHER = itertools.count(), threading.Barrier(4, timeout=60)


def needs_four_at_once(rng, mean):
    if next(CALLS) < 4:
        TOGETHER.wait()
    return normal(rng, mean)


def by_alternative(result):
    return [set(result.trace.observations[result.trace.actions == index]) for index in range(3)]


def check_same_streams(result):
    """Whatever the order of work, an alternative's first n observations are the serial ones."""
    serial = rs.run(simulators.problem(), rs.selection.Equal(), budget=180, key=0, trace=True).trace
    assert result.counts.sum() == 60
    for index, seen in enumerate(by_alternative(result)):
        assert seen == set(serial.observations[serial.actions == index][: result.counts[index]])


@pytest.mark.slow
def test_a_process_pool_works_and_a_lost_worker_is_named(tmp_path):
    with futures.ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        check_same_streams(run(executor=pool, workers=3))
        with pytest.raises(rs.SimulatorError, match=r"alternative 2 \(high\).*BrokenProcessPool"):
            run(simulators.dies_on_high, executor=pool, path=tmp_path / "study.jsonl")
    np.testing.assert_array_equal(run(path=tmp_path / "study.jsonl").trace, run().trace)


@pytest.mark.slow
def test_a_dask_cluster_on_loopback():
    from distributed import Client, LocalCluster

    # With no dashboard address, the scheduler's and the workers' HTTP ports also bind to `host`.
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        check_same_streams(run(executor=client))


@pytest.mark.slow
def test_workers_that_join_a_cluster_late_are_used():
    from distributed import Client, LocalCluster

    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    cluster = LocalCluster(n_workers=0, threads_per_worker=4, dashboard_address=None, **options)

    def scale_after_the_first_job():
        while not cluster.scheduler.tasks:
            time.sleep(0.01)
        cluster.scale(1)

    with cluster, Client(cluster) as client:
        threading.Thread(target=scale_after_the_first_job, daemon=True).start()
        check_same_streams(run(needs_four_at_once, executor=client.get_executor()))


def test_all_workers_are_kept_busy_while_one_job_drags():
    calls, released = itertools.count(), threading.Event()
    together = threading.Barrier(4, timeout=60)

    def simulator(rng, mean):
        call = next(calls)
        if call < 4:
            together.wait()
        if call == 0:
            assert released.wait(60)
        if call == 59:
            released.set()
        return normal(rng, mean)

    with futures.ThreadPoolExecutor(4) as pool:
        check_same_streams(run(simulator, executor=pool))


@pytest.fixture
def interruptible():
    """A process started in the background ignores Ctrl-C until it is told not to."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("threads", [0, 3])
@pytest.mark.parametrize(
    ("failure", "raised", "message"),
    [
        (lambda: 1 / 0, rs.SimulatorError, r"\(\w+\): ZeroDivisionError"),
        (lambda: np.nan, rs.SimulatorError, r"nan for alternative \d \(\w+\)"),
        (lambda: signal.raise_signal(signal.SIGINT) or 0.0, KeyboardInterrupt, None),
    ],
    ids=["raises", "nan", "ctrl-c"],
)
def test_a_failure_keeps_what_has_finished(tmp_path, threads, failure, raised, message):
    calls, path = itertools.count(), tmp_path / "study.jsonl"

    def simulator(rng, mean):
        return failure() if next(calls) == 20 else normal(rng, mean)

    with (
        futures.ThreadPoolExecutor(threads or 1) as pool,
        pytest.raises(raised, match=message) as caught,
    ):
        run(simulator, path=path, executor=pool if threads else None)
    saved = path.read_text().count("\n") - 1
    assert saved == caught.value.study.samples
    if raised is rs.SimulatorError:
        assert saved == next(calls) - 1
    else:  # Only the jobs that were still running are missing.
        assert saved >= 21 - max(threads, 1)
    assert len(set().union(*by_alternative(run(path=path)))) == 60
