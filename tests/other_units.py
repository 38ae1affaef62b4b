"""The workloads in other units: the objective, the variable or a constraint row times a factor.

Each function returns `build(objective=1, variable=1, row=1)`, whose solution is `variable` times
the plain one, at `objective` times its value.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

import psplit as ps
from bench import workloads
from bench.workloads import Array

Build = Callable[..., ps.Problem]


def portfolio(model: workloads.Portfolio, sectors: Array = None) -> Build:
    def build(objective: float = 1, variable: float = 1, row: float = 1) -> ps.Problem:
        risk = ps.Quadratic(model.Q * (2 * objective / variable**2))
        total = (
            risk + ps.Simplex(variable) + ps.Halfspace(-row * model.m, -row * variable * model.r)
        )
        return (
            total
            if sectors is None
            else total + ps.Box(upper=0.3 * row * variable) @ (row * sectors)
        )

    return build


def sparse_group(model: workloads.SparseGroup) -> Build:
    def build(objective: float = 1, variable: float = 1, row: float = 1) -> ps.Problem:
        lam = model.lam * objective / variable
        loss = ps.Logistic(model.y, objective) @ (model.A / variable)
        return loss + ps.L1(lam * (model.groups >= 0)) + ps.GroupL2(model.groups, lam)

    return build


def denoising(b: Array) -> Build:
    def build(objective: float = 1, variable: float = 1, row: float = 1) -> ps.Problem:
        fit = ps.SquaredError(variable * b.ravel(), objective / variable**2)
        return fit + ps.TotalVariation(b.shape, 0.1 * objective / variable)

    return build


def fused_lasso(A: Array, b: Array, D: Array) -> Build:
    def build(objective: float = 1, variable: float = 1, row: float = 1) -> ps.Problem:
        lam = objective / variable
        loss = ps.SquaredError(b, objective) @ (A / variable)
        return loss + ps.L1(5 * lam) + ps.L1(20 * lam / row) @ (row * D)

    return build


def hinge(X: Array, y: Array) -> Build:
    def build(objective: float = 1, variable: float = 1, row: float = 1) -> ps.Problem:
        return ps.Hinge(y, objective) @ (X / variable) + ps.L1(5 * objective / variable)

    return build


def _small_image() -> Array:
    return np.kron(np.eye(2), np.ones((16, 16))) + 0.1 * np.random.default_rng(0).normal(
        size=(32, 32)
    )


SMALL: dict[str, Callable[[], Build]] = {
    "portfolio": lambda: portfolio(workloads.Portfolio.random(200, 1.5)),
    "sectors": lambda: portfolio(workloads.Portfolio.random(100, 1.5), workloads.sectors(100, 4)),
    "sparse group": lambda: sparse_group(workloads.SparseGroup.synthetic(0.5, (40, 600), 30)),
    "total variation": lambda: denoising(_small_image()),
    "fused lasso": lambda: fused_lasso(*workloads.fused_lasso_data(60, 200)),
    "hinge": lambda: hinge(*workloads.hinge_data(120, 30)),
}
