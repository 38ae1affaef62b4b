"""Threads, signals, forks and memory. What could hang or kill runs in a process of its own."""

import concurrent.futures
import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_array_equal

import psplit as ps
from bench import workloads
from psplit._threads import container_quota

PRELUDE = """
import os, resource, signal, threading, time, warnings
import numpy as np, psplit as ps
rng = np.random.default_rng(0)
A, b = rng.standard_normal((600, 600)), rng.standard_normal(600)
problem = ps.SquaredError(b) @ A + ps.L1(8.0) + ps.L2Ball(0.5)
def kib(field):
    return int(open("/proc/self/status").read().split(field + ":")[1].split()[0])
"""
linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def run(code, **environment):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code)]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=200, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_threads_change_no_bit(rng):
    image = rng.standard_normal((200, 200))
    eight = [
        ps.Huber(b) @ A
        for A, b in zip(rng.normal(size=(8, 150, 150)), rng.normal(size=(8, 150)), strict=True)
    ]
    problems = [
        (workloads.Portfolio.random(900).problem(), "auto"),
        (workloads.Portfolio.random(900).blocks(), "ps1f"),
        (ps.SquaredError(image.ravel()) + ps.TotalVariation(image.shape, 0.1), "auto"),
        ([ps.Block(ps.L1(), loss) for loss in eight], "ps1f"),
    ]
    for problem, method in problems:
        points = [
            ps.solve(problem, method=method, threads=k, tol=0, max_iter=40).x for k in (1, 2, 3)
        ]
        assert_array_equal(points[1:], [points[0]] * 2)


def test_one_problem_from_several_threads():
    problem = workloads.Portfolio.random(600).problem()
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        points = list(pool.map(lambda _: ps.solve(problem).x.tobytes(), range(12)))
    assert set(points) == {ps.solve(problem).x.tobytes()}


def test_blas_is_held_and_restored():
    def counts():
        return {
            lib["num_threads"]
            for lib in threadpoolctl.threadpool_info()
            if lib["user_api"] == "blas"
        }

    before, seen = counts(), []
    smooth = ps.Smooth(lambda v: seen.append(counts()) or v - 1)
    ps.solve(smooth, x0=[0.0], threads=1)
    ps.solve_batch([smooth] * 2, x0=[0.0])
    assert all(1 in found for found in seen)
    assert counts() == before


@pytest.mark.parametrize(("option", "environment"), [("1", {}), ("None", {"OMP_NUM_THREADS": "1"})])
def test_thread_limits(option, environment):
    code = f"""
    time.sleep(0.5)  # idle threads stop spinning
    everyone, mine = time.process_time(), time.thread_time()
    ps.solve(problem, threads={option}), ps.solve_batch([problem] * 5, threads={option})
    print((time.process_time() - everyone) / (time.thread_time() - mine))
    """
    assert float(*run(code, **environment)) < 1.1  # no other thread did any of the work


def test_container_quotas(tmp_path):
    (tmp_path / "outer" / "inner").mkdir(parents=True)
    (tmp_path / "outer" / "cpu.max").write_text("250000 100000\n")
    (tmp_path / "outer" / "inner" / "cpu.max").write_text("max 100000\n")
    (tmp_path / "own").write_text("0::/outer/inner\n")
    assert container_quota(str(tmp_path), str(tmp_path / "own")) == 2.5


@pytest.mark.parametrize("isa", ["baseline", "avx2"])
def test_every_instruction_set_agrees(isa):
    code = "print(ps.solve(problem + ps.Quadratic(np.float32(A.T @ A)), tol=1e-9).objective)"
    assert float(*run(code, PSPLIT_ISA=isa)) == pytest.approx(float(*run(code)), rel=1e-10)


@linux
@pytest.mark.parametrize("environment", [{}, {"KMP_INIT_AT_FORK": "FALSE"}])  # scikit-learn sets it
def test_fork_after_a_parallel_solve(environment):
    code = """
    import multiprocessing
    def again(_):
        return ps.solve(problem, threads=2).x.tobytes()
    first = again(0)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        print(set(pool.map(again, range(4))) == {first} == {again(0)})
    """
    assert run(code, **environment) == ["True"]


@pytest.mark.resources
@pytest.mark.parametrize(
    "call",
    [
        "ps.solve(problem, **long)",
        "ps.solve_batch(many, **long)",
        "ps.solve_path(many, **long)",
        "list(ps.solve_iter(many, **long))",
    ],
)
def test_interrupt(call):
    code = f"""
    long, sent = dict(tol=0, max_iter=10**9, method="ps1f"), []
    many = [ps.Box([0.0], 1), *[problem] * 3]  # the first ends at once, with pi = 0
    def interrupt():
        for _ in range(30):
            time.sleep(0.01)  # each wake needs the GIL
        sent.append(time.perf_counter())
        os.kill(os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt).start()
    try:
        {call}
    except KeyboardInterrupt as error:
        print(time.perf_counter() - sent[0], *[r is None for r in getattr(error, "results", [])])
    """
    delay, *unfinished = run(code)
    assert float(delay) < 0.2
    assert unfinished[1:] == ([] if "problem" in call else ["True"] * 3)


@linux
@pytest.mark.resources
def test_memory_errors_under_a_cap():
    code = """
    huge = ps.SquaredError() + ps.L1() @ ps.linops.Gradient((6000, 6000))
    ps.solve(problem, threads=2)
    resource.setrlimit(resource.RLIMIT_AS, (1024 * kib("VmSize") + 600_000_000,) * 2)
    warnings.simplefilter("ignore")
    try:
        ps.solve(huge, threads=2)
    except MemoryError:
        print("raised")
    results = ps.solve_batch([huge, problem, huge], threads=2)
    print(*[type(result.error).__name__ for result in results], results[1].status)
    """
    assert run(code) == ["raised", "MemoryError", "NoneType", "MemoryError", "solved"]


@linux
@pytest.mark.resources
def test_memory_stays_flat():
    code = """
    def solves(count):
        for k in range(count):
            result = ps.solve(ps.SquaredError(b[:4] + k) @ A[:4, :4].copy() + ps.Simplex())
            result.duals, result.state
        return kib("VmRSS")
    print(-solves(2000) + solves(20_000))
    """
    assert int(*run(code)) < 1000


@linux
@pytest.mark.resources
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_matrix_is_borrowed(dtype):
    code = f"""
    Q = np.full((6000, 6000), 0.1, np.{dtype})
    Q.flat[::6001] = rng.uniform(1, 2, 6000)
    ps.solve(problem)
    before = kib("VmRSS")
    ps.solve(ps.Quadratic(Q) + ps.Simplex())
    print((kib("VmHWM") - before) * 1024 / Q.nbytes)
    """
    assert float(*run(code)) < 0.1


def test_ten_thousand_terms():
    total = sum(ps.AbsoluteError([float(k % 101)]) for k in range(10_000))
    assert len(total) == 10_000
    assert ps.solve(total).x[0] == pytest.approx(np.median(np.arange(10_000) % 101), abs=1e-2)


@linux
@pytest.mark.resources
def test_total_variation_keeps_few_copies_of_the_image():
    (copies,) = run("""
        image = np.kron(rng.random((8, 8)), np.ones((96, 96))) + 0.1 * rng.normal(size=(768, 768))
        ps.solve(problem)
        open("/proc/self/clear_refs", "w").write("5")
        before = kib("VmRSS")
        problem = ps.SquaredError(image.ravel()) + ps.TotalVariation(image.shape, 0.1)
        assert ps.solve(problem).success
        print(1024 * (kib("VmHWM") - before) / image.nbytes)
    """)
    assert float(copies) <= 20
