"""Iterations allocate nothing: a longer solve makes no more calls to malloc than a short one."""

import platform
import shutil
import subprocess

import pytest

from tests.test_process import run

COUNTER = """
#include <stddef.h>
void* __libc_malloc(size_t);
_Atomic long allocations;
void* malloc(size_t size) { return ++allocations, __libc_malloc(size); }
"""


@pytest.fixture(scope="module")
def counter(tmp_path_factory):
    if platform.libc_ver()[0] != "glibc" or not shutil.which("cc"):
        pytest.skip("needs glibc and a C compiler")
    library = tmp_path_factory.mktemp("counter") / "counter.so"
    command = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", library]
    subprocess.run(command, input=COUNTER, text=True, check=True)
    return str(library)


@pytest.mark.resources
def test_iterations_allocate_nothing(counter):
    code = """
    import ctypes
    count = ctypes.c_long.in_dll(ctypes.CDLL(None), "allocations")
    def allocations(problem, method, iterations):
        before = count.value
        changes_of_method = ["polish", "working_set", "factorisation"]
        options = dict(tol=0, max_iter=iterations, disable=changes_of_method, threads=2)
        assert ps.solve(problem, method=method, **options).iterations == iterations
        return count.value - before
    image = ps.SquaredError(A[:20].ravel()) + ps.TotalVariation((20, 600))
    fused = ps.Logistic(np.sign(b)) @ A + ps.L1(0.1) + ps.GroupL2(np.arange(600) // 4, 0.1)
    methods = ["auto", "ps1f", "ps2f", "ada3op", "cp-bt", "tseng-pd", "frb-pd"]
    cases = [(problem, method) for method in methods] + [(image, "auto"), (fused, "auto")]
    for case in cases:
        _, short, long = (allocations(*case, iterations) for iterations in (250, 50, 250))
        print(short, long)
    """
    counts = [int(word) for word in run(code, LD_PRELOAD=counter)]
    short, long = counts[::2], counts[1::2]
    assert min(short) > 0  # the counter works
    assert max(b - a for a, b in zip(short, long, strict=True)) < 10  # Python's own vary a little
