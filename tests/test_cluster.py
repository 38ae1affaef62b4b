"""One problem on a real cluster of processes."""

import os
import signal
import threading
import time

import numpy as np
import pytest

import psplit as ps

distributed = pytest.importorskip("distributed")

import dask.array as da  # noqa: E402

from tests.sharded_fits import LOSSES, fit_data, penalties, traffic  # noqa: E402
from tests.test_shards import assert_same, cut  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error:.*is gathered into")


def start(workers, **options):
    cluster = distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        **options,
    )
    return cluster, distributed.Client(cluster)


@pytest.fixture(scope="module")
def client():
    cluster, client = start(4)
    with cluster, client:
        yield client


def tasks_left(client, before=frozenset()):
    for _ in range(100):
        keys = client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.tasks))
        if keys == before:
            break
        time.sleep(0.05)
    return keys ^ before


def problem_of(kind):
    X, y = fit_data(kind, order="sorted")
    local = ps.solve(LOSSES[kind](y) @ X + penalties(X), tol=1e-9)
    return LOSSES[kind](y) @ cut(X, 12) + penalties(X), local


@pytest.mark.parametrize("kind", ["logistic", "quantile"])
def test_the_local_answer_and_nothing_left(client, kind):
    problem, local = problem_of(kind)
    with distributed.get_task_stream() as stream:
        assert_same(ps.solve(problem), local)
    assert len({task["worker"] for task in stream.data}) > 1
    assert not tasks_left(client)


def test_the_users_own_data_stays(client):
    X, y = fit_data("poisson")
    G, counts = client.persist([cut(X), cut(y, 3)])
    distributed.wait([G, counts])
    before = client.run_on_scheduler(lambda dask_scheduler: set(dask_scheduler.tasks))
    result = ps.solve(ps.Poisson(counts) @ G + ps.Box(upper=2) @ G)
    assert_same(result, ps.solve(ps.Poisson(y) @ X + ps.Box(upper=2) @ X, tol=1e-9))
    assert not tasks_left(client, before)
    assert G.sum().compute() == pytest.approx(X.sum())
    del G, counts
    assert not tasks_left(client)


@pytest.mark.parametrize("kind", ["logistic", "hinge"])
def test_a_killed_worker_changes_nothing(client, kind):
    problem, local = problem_of(kind)
    pids = client.run(os.getpid)

    def kill(info):
        if info.iteration == 2:
            holdings = client.has_what()
            os.kill(pids[max(holdings, key=lambda worker: len(holdings[worker]))], signal.SIGKILL)

    assert_same(ps.solve(problem, callback=kill), local)
    client.wait_for_workers(4)
    assert set(client.run(os.getpid).values()) != set(pids.values())
    assert not tasks_left(client)


def test_the_projection_goes_on_without_a_worker_that_hangs(client):
    X, y = fit_data("logistic")
    pids, events = client.run(os.getpid), []
    parts = [
        client.submit(np.copy, rows, workers=[worker])
        for rows, worker in zip(np.split(X, 4), pids, strict=True)
    ]
    G = da.concatenate([da.from_delayed(part, (5000, 30), float) for part in parts])
    pid = next(iter(pids.values()))
    waking = threading.Timer(2, lambda: (events.append("woken"), os.kill(pid, signal.SIGCONT)))

    def pause(info):
        events.append(info.iteration)
        if info.iteration == 1:
            os.kill(pid, signal.SIGSTOP)
            waking.start()

    result = ps.solve(ps.Logistic(y) @ G + penalties(X), callback=pause)
    waking.join()
    assert_same(result, ps.solve(ps.Logistic(y) @ X + penalties(X), tol=1e-9))
    assert 3 <= events.index("woken") < len(events) - 1


def lag(seconds):
    """Make every call on this worker late, and return how many the last lag has met."""
    from psplit._cluster import shard

    calls = vars(shard).setdefault("calls", [])
    count, calls[:] = len(calls), []
    image = vars(shard).setdefault("image", shard.Shard._image)
    shard.Shard._image = lambda *given: (calls.append(time.sleep(seconds)), image(*given))[1]
    return count


def test_a_slow_worker_is_left_out(client):
    X, y = fit_data("logistic")
    workers = list(client.run(os.getpid))
    parts = [
        client.submit(np.copy, rows, workers=[workers[k % 4]])
        for k, rows in enumerate(np.split(X, 8))
    ]
    G = da.concatenate([da.from_delayed(part, (2500, 30), float) for part in parts])
    ps.solve(ps.Logistic(y) @ G, max_iter=1, warn=False)  # every worker has imported psplit
    client.run(lag, 1.0, workers=workers[:1])
    result = ps.solve(ps.Logistic(y) @ G + penalties(X))
    assert client.run(lag, 0, workers=workers[:1])[workers[0]] <= 4 < traffic(result)[0]
    assert_same(result, ps.solve(ps.Logistic(y) @ X + penalties(X), tol=1e-9))


@pytest.mark.resources
def test_the_time_limit_and_ctrl_c_end_a_wait(client, request):
    X = da.ones((20_000, 30), chunks=(5000, -1))
    slow = (
        ps.Logistic(1.0) @ X.map_blocks(lambda own: time.sleep(2.5) or own, meta=X._meta) + ps.L1()
    )
    result = ps.solve(slow, time_limit=0.3, warn=False)
    assert (result.status, result.objective) == ("time_limit", None)
    assert result.time < 2
    # A process that was started in the background ignores the signal.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, usual))
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt) as interrupt:
        ps.solve(slow)
    assert interrupt.traceback
    assert not tasks_left(client)


def test_an_error_names_its_rows_and_leaves_nothing(client):
    X, y = fit_data("huber")
    X[15_000, 0] = np.nan
    with pytest.raises(ValueError, match="in row 15000") as error:
        ps.solve(ps.Huber(y) @ cut(X))
    assert error.traceback
    assert not tasks_left(client)


def test_data_that_does_not_fit_is_read_for_each_pass(client, monkeypatch):
    monkeypatch.setattr("psplit._cluster.client._MOST_PERSISTED", 0)
    (problem, local), held = problem_of("logistic"), []

    def weigh(info):
        held.append(
            sum(
                client.nbytes(summary=False).get(key, 0)
                for key, own in client.who_has().items()
                if own
            )
        )

    assert_same(ps.solve(problem, callback=weigh), local)
    assert max(held) < 20_000 * 30 * 8 / 2
