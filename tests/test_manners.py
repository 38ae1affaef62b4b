"""psplit inside other people's processes: it leaves their settings alone, and does not crash."""

import os
from pathlib import Path

import pytest
import threadpoolctl

from psplit import _core
from psplit._threads import container_quota
from tests.test_process import linux, run

BLAS = """
    import concurrent.futures, threadpoolctl
    def counts():
        return [library["num_threads"] for library in threadpoolctl.threadpool_info()]
    def in_a_thread(function):
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            return pool.submit(function).result()
    def threads_of_a_batch():
        seen = set()
        def grad(v):
            seen.add(threading.get_ident())
            time.sleep(0.002)
            return v - 1
        ps.solve_batch([ps.Smooth(grad)] * 32, x0=[0.0])
        return len(seen)
    def overlapping(solve):
        inside, go = threading.Event(), threading.Event()
        other = threading.Thread(target=solve, args=(lambda info: (inside.set(), go.wait()),))
        solve(lambda info: (other.start(), inside.wait()))
        go.set(), other.join()
"""
CORES = min(2, len(os.sched_getaffinity(0))) if hasattr(os, "sched_getaffinity") else 1
OPENMP_BLAS = next(Path("/usr/lib").glob("*/openblas-openmp/libopenblas.so.0"), None)
threaded = pytest.mark.skipif(not _core.openmp, reason="needs OpenMP")


def test_limits_and_filters_survive_overlapping_solves():
    code = """
    from psplit import portfolio
    before = counts(), list(warnings.filters)
    overlapping(lambda callback: ps.solve(problem, callback=callback))
    overlapping(lambda callback: portfolio.min_variance(np.diag([1.0, 2, 3]), callback=callback))
    def limited():
        with threadpoolctl.threadpool_limits(1):
            ps.solve(problem)
            return max(counts())
    print(in_a_thread(limited), before == (counts(), warnings.filters))
    """
    assert run(BLAS + code) == ["1", "True"]


@linux
def test_a_solve_after_a_fork_starts_no_threads_of_blas():
    loaded = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    if not all(hasattr(library.dynlib, "blas_server_avail") for library in loaded):
        pytest.skip("a BLAS hides whether its workers are running")
    code = """
    import os
    before = counts()
    if not os.fork():
        os._exit(0)
    os.wait()
    threads = len(os.listdir("/proc/self/task"))
    ps.solve(problem, threads=1)
    print(len(os.listdir("/proc/self/task")) <= threads, counts() == before)
    print((np.ones((500, 500)) @ np.ones((500, 500))).min())
    """
    assert run(BLAS + code) == ["True", "True", "500.0"]


@linux
@threaded
def test_bound_threads_use_every_core():
    assert run(
        BLAS + "    print(threads_of_a_batch())", OMP_PROC_BIND="true", OMP_NUM_THREADS=str(CORES)
    ) == [str(CORES)]


@threaded
@pytest.mark.skipif(OPENMP_BLAS is None, reason="needs Debian's libopenblas0-openmp")
def test_a_blas_on_openmp_leaves_batches_their_threads():
    code = f"""
    import ctypes
    ctypes.CDLL({str(OPENMP_BLAS)!r})
    before = counts()
    print(threads_of_a_batch(), threads_of_a_batch(), counts() == before)
    """
    assert run(BLAS + code, OMP_NUM_THREADS=str(CORES)) == [str(CORES), str(CORES), "True"]


def test_a_python_operator_does_not_change_the_bits():
    code = """
    m = rng.standard_normal(300 * 300)
    mixed = ps.Smooth(lambda v: v - m) + ps.NuclearNorm((300, 300), 5.0)
    one, two = (ps.solve(mixed, threads=k, tol=0, max_iter=1).x for k in (1, 2))
    print((one == two).all())
    """
    assert run(code) == ["True"]


@pytest.mark.resources
def test_hundreds_of_threads_inside_lapack():
    code = """
    noisy = ps.SquaredError(ps.Each(rng.standard_normal((400, 8100)))) + ps.NuclearNorm((90, 90))
    print(ps.solve_batch(noisy, threads=400).success.all())
    """
    assert run(code) == ["True"]


@pytest.mark.parametrize(
    "work",
    [
        "ps.solve(problem, **endless)",
        "ps.solve(problem)",
        "ps.solve(problem + ps.Smooth(lambda v: time.sleep(0.001) or v), **endless)",
        "ps.solve_batch([problem + ps.Smooth(lambda v: v + 1)] * 8, **endless)",
        "ps.solve(ps.SquaredError(A.ravel()) + ps.NuclearNorm(A.shape), **endless)",
    ],
)
def test_a_daemon_thread_may_be_solving_at_exit(work):
    code = f"""
    endless = dict(tol=0, max_iter=10**9, method="ps1f")
    def work():
        while True:
            {work}
    threading.Thread(target=work, daemon=True).start()
    time.sleep(0.3)
    print("bye")
    """
    assert run(code) == ["bye"]


@pytest.mark.resources
@pytest.mark.parametrize("batch", ["[problem] * 16", "problem + ps.Linear(ps.Each(A[:16]))"])
def test_ctrl_c_stops_the_chunks_of_a_thread_pool(batch):
    code = f"""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, lambda: os.kill(os.getpid(), signal.SIGINT)).start()
    try:
        with concurrent.futures.ThreadPoolExecutor(1) as pool:
            ps.solve_batch({batch}, 1, pool, tol=0, max_iter=10**9, method="ps1f")
    except KeyboardInterrupt:
        print("stopped")
    """
    assert run(BLAS + code) == ["stopped"]


def test_the_quota_is_the_cpu_controllers_own(tmp_path):
    for name, quota in {"mine": 300_000, "other": 100_000}.items():
        (folder := tmp_path / "cpu,cpuacct" / name).mkdir(parents=True)
        (folder / "cpu.cfs_quota_us").write_text(f"{quota}\n")
        (folder / "cpu.cfs_period_us").write_text("100000\n")
    (tmp_path / "own").write_text(
        "5:memory:/other\n4:cpuset:/other\n3:cpu,cpuacct:/mine\n0::/other\n"
    )
    assert container_quota(str(tmp_path), str(tmp_path / "own")) == 3
