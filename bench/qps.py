"""The Maros-Meszaros problems of over 1,000 variables, beside PIQP."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from bench import workloads
from bench.harness import Case, at_each, solution
from bench.workloads import QP, Array

NAMES = """AUG2DC AUG3D LISWET4 LISWET6 POWELL20 PRIMAL4 Q25FV47 QSCRS8 QSCSD6 QSCTAP2 QSHIP04L
QSHIP04S QSHIP08S QSHIP12S STADAT2 STCQP2 YAO""".split()  # noqa: SIM905


def piqp(qp: QP, tol: float) -> Array:
    from piqp import SparseSolver

    solver, equal = SparseSolver(), qp.lower == qp.upper
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, tol)
    rows = ~equal & (np.isfinite(qp.lower) | np.isfinite(qp.upper))
    A, G = qp.A[equal], qp.A[rows]
    solver.setup(qp.P, qp.q, A, qp.upper[equal], G, qp.lower[rows], qp.upper[rows])
    return solver.result.x.copy() if solver.solve().name == "PIQP_SOLVED" else None


def _case(name: str, rng: Any, tiny: bool) -> Case:
    qp = workloads.large_qp(name)
    return Case(
        lambda: solution(qp.problem()),
        qp.objective,
        at_each(
            "PIQP, tol {:.0e}", functools.partial(piqp, qp), 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-9
        ),
        qp.violation,
        optimum=qp.objective(piqp(qp, 1e-9)),
        least_size=qp.least_size,
    )


CASES = {name: functools.partial(_case, name) for name in NAMES}
