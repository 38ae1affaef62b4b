import concurrent.futures
import multiprocessing
import os
import signal
import threading
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psplit as ps
from psplit._threads import default_threads
from tests.test_batch import projections


class Pull:
    """The gradient of |v|^2 / 2, which notes each time it is unpacked and the threads it finds."""

    def __init__(self, folder):
        self.folder = folder

    def __setstate__(self, state):
        self.folder = state["folder"]
        with Path(self.folder, "arrivals").open("a") as file:
            print(os.getpid(), file=file)

    def __call__(self, v):
        Path(self.folder, f"threads-{default_threads()}").touch()
        return v


class DieOnce:
    """Kills the worker that first calls it."""

    def __init__(self, marker):
        self.marker, self.parent = marker, os.getpid()

    def __call__(self, t, rho):
        if os.getpid() != self.parent and not self.marker.exists():
            self.marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return t


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def processes():
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(2, mp_context=context) as pool:
        yield pool


@pytest.fixture(scope="module")
def threads():
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.mark.parametrize("kind", ["threads", "processes", "client"])
@pytest.mark.parametrize("run", [ps.solve_batch, ps.solve_iter])
def test_answers_and_failures_come_back(kind, run, request):
    problems, answers = projections(50, 10)
    problems[7] += ps.Box(0.2)
    with pytest.warns(ps.ConvergenceWarning, match="problem 7: infeasible"):
        results = list(run(problems, executor=request.getfixturevalue(kind)))
    del results[7], answers[7]
    assert_allclose([result.x for result in results], answers, atol=1e-7)


@pytest.mark.parametrize("kind", ["processes", "client"])
def test_shared_data_travels_once_and_threads_are_shared_out(kind, request, tmp_path):
    shared = ps.Smooth(Pull(tmp_path))
    problems = [shared + ps.Linear([-k, 1.0]) for k in range(40)]
    results = ps.solve_batch(problems, executor=request.getfixturevalue(kind))
    assert_allclose(results.x[:, 0], range(40), atol=1e-4)
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert 1 <= len(arrivals) == len(set(arrivals)) <= 2
    allowed = 1 if kind == "client" else max(1, default_threads() // 2)
    assert [path.name for path in tmp_path.glob("threads-*")] == [f"threads-{allowed}"]


def test_a_worker_is_killed_mid_batch(client, tmp_path):
    problems, answers = projections(200, 10)
    ridge = ps.Quadratic(np.zeros((10, 10)))
    problems = [problem + ridge for problem in problems]
    problems[90] += ps.Prox(DieOnce(tmp_path / "killed"))
    results = ps.solve_batch(problems, executor=client)
    assert (tmp_path / "killed").exists()
    assert_allclose(results.x, answers, atol=1e-5)


def test_not_an_executor():
    with pytest.raises(TypeError, match="executor must be"):
        ps.solve_batch([], executor=4)


def local_cluster(**options):
    distributed = pytest.importorskip("distributed")
    return distributed.LocalCluster(
        host="127.0.0.1", protocol="tcp://", dashboard_address=None, processes=False, **options
    )


def test_an_adaptive_cluster_with_no_worker_yet():
    with (
        local_cluster(n_workers=0, threads_per_worker=1) as cluster,
        cluster.get_client() as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms")
        shared = ps.SquaredError(np.ones(3))
        results = ps.solve_batch([shared + ps.L1(w) for w in (0.1, 0.2, 0.3)], executor=client)
    assert np.allclose(results.x[:, 0], [0.9, 0.8, 0.7])


MEETING = threading.Barrier(6, timeout=30)


def meet(v):
    if not v.any() and not MEETING.broken:
        MEETING.wait()
    return v - 1


def test_dasks_executor_uses_every_thread_of_the_cluster():
    with (
        local_cluster(n_workers=1, threads_per_worker=6) as cluster,
        cluster.get_client() as client,
    ):
        results = ps.solve_batch([ps.Smooth(meet)] * 6, x0=[0.0], executor=client.get_executor())
    assert results.success.all()
