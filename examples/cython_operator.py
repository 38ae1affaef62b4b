"""A compiled operator: it runs without the GIL, in batches too. Needs Cython and a C compiler."""

import importlib.util
import tempfile
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from scipy import LowLevelCallable
from setuptools import Distribution, Extension

import psplit as ps


def build(source: Path) -> object:
    """Compile and import a .pyx file. A package of your own would do this in its build."""
    extension = Extension(
        source.stem, [str(source)], [ps.get_include()], extra_compile_args=["-O3"]
    )
    with tempfile.TemporaryDirectory() as folder:
        modules = cythonize(
            extension, include_path=[ps.get_include()], build_dir=folder, quiet=True
        )
        command = Distribution({"ext_modules": modules}).get_command_obj("build_ext")
        command.build_lib = command.build_temp = folder
        command.ensure_finalized()
        command.run()
        spec = importlib.util.spec_from_file_location(source.stem, command.get_outputs()[0])
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
    return module


compiled = build(Path(__file__).resolve().with_name("soft_threshold.pyx"))
SoftThreshold = ps.register(
    "SoftThreshold",
    prox=LowLevelCallable.from_cython(compiled, "prox"),
    value=LowLevelCallable.from_cython(compiled, "value"),
    parameters={"weight": 1.0},
)

if __name__ == "__main__":
    print("passes:", "; ".join(ps.check_operator(SoftThreshold(0.5))))
    rng = np.random.default_rng(0)
    loss = ps.SquaredError(rng.standard_normal(50)) @ rng.standard_normal((50, 200))
    results = ps.solve_batch([loss + SoftThreshold(weight) for weight in (2, 5, 10)])
    print("nonzeros:", np.count_nonzero(results.x, axis=1))
