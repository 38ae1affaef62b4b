"""The defaults on small versions of the workloads, at several scales."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import psplit as ps
from bench import workloads
from psplit._options import PARTS
from tests import other_units


@pytest.mark.parametrize("delta_r", [0.5, 0.8, 1.0, 1.5])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_portfolio(delta_r, dtype):
    model = workloads.Portfolio.random(1200, delta_r)
    model.Q = model.Q.astype(dtype)
    x = ps.solve(model.problem()).x
    model.Q = model.Q.astype(float)
    assert model.certify(x).error(x) < 1e-5
    assert x.min() == 0


@pytest.mark.parametrize("name", other_units.SMALL)
@pytest.mark.parametrize("change", ["objective", "variable", "row"])
def test_scale_changes_nothing(name, change):
    build = other_units.SMALL[name]()
    base = ps.solve(build())
    for size in (1e-6, 1e6):
        result = ps.solve(build(**{change: size}))
        factor = size if change == "objective" else 1
        assert result.objective / factor == pytest.approx(base.objective, rel=2e-5)
        assert result.iterations <= 2 * base.iterations


@pytest.mark.parametrize("part", PARTS)
def test_each_part_can_be_switched_off(part):
    for make in other_units.SMALL.values():
        problem = make()()
        assert ps.solve(problem, disable=part, tol=1e-5).objective == pytest.approx(
            ps.solve(problem).objective, rel=1e-3
        )


@pytest.mark.parametrize("number", [1, 2, 5])
def test_frontiers(number):
    mean, C, points = workloads.frontier(number)
    for target, variance in points[::50]:
        result = ps.solve(workloads.Portfolio(C, mean, target).problem())
        assert result.objective == pytest.approx(variance, rel=1e-5)


@pytest.mark.parametrize("number", [1, 2, 5])
def test_frontiers_with_sector_limits(number):
    pytest.importorskip("cvxpy")
    mean, C, points = workloads.frontier(number)
    S = workloads.sectors(mean.size)
    for target in points[::250, 0]:
        model = workloads.Portfolio(C, mean, target)
        problem, optimum = model.problem() + ps.Box(upper=0.3) @ S, model.least_with_sectors(S, 0.3)
        if optimum == np.inf:
            with pytest.warns(ps.ConvergenceWarning, match="infeasible"):
                ps.solve(problem)
        else:
            assert ps.solve(problem).objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.filterwarnings("ignore::psplit.ConvergenceWarning")
def test_maros_meszaros():
    right = 0
    for qp in workloads.maros_meszaros():
        result = ps.solve(qp.problem(), max_iter=3000)
        assert result.status not in ("infeasible", "unbounded"), qp.name
        assert qp.is_right(result.x) or not result.success, qp.name
        right += result.success
    assert right >= 33


def test_zeros_and_bounds_are_exact_outside_the_last_block(rng):
    A, b = rng.standard_normal((30, 40)), rng.standard_normal(30)
    groups = [list(range(j, j + 6)) for j in range(0, 35, 4)]
    x = ps.solve(ps.SquaredError(b) @ A + ps.GroupL2(groups, 5.0) + ps.Box(-0.05, 0.1)).x
    assert (x.min(), x.max() <= 0.1) == (-0.05, True)
    assert 0 < (x == 0).sum() == (np.abs(x) < 1e-7).sum()


def test_a_tolerance_beyond_rounding_stalls(rng):
    problem = ps.SquaredError(rng.standard_normal(9)) @ rng.standard_normal((9, 5)) + ps.L1(0.1)
    with pytest.warns(ps.ConvergenceWarning, match="stalled"):
        ps.solve(problem, tol=1e-30)


@pytest.mark.parametrize("form", ["matrix", "function"])
@pytest.mark.parametrize("shape", [(3, 3), (20, 30), (80, 50)])
def test_matrix_game_matches_its_linear_program(form, shape, rng):
    (m, n), A = shape, rng.standard_normal(shape)
    rows = np.column_stack([A.T, -np.ones(n)])
    bounds = [(0, None)] * m + [(None, None)]
    value = scipy.optimize.linprog([0] * m + [1], rows, [0] * n, [[1] * m + [0]], [1], bounds).fun
    M = np.block([[np.zeros((m, m)), A], [-A.T, np.zeros((n, n))]])
    players = ps.SeparableSum([(slice(m), ps.Simplex()), (slice(m, m + n), ps.Simplex())])
    result = ps.solve(ps.Monotone(M if form == "matrix" else M.dot) + players)
    assert result.objective is None
    assert (result.x[:m] @ A).max() == pytest.approx(value, abs=1e-5)
    assert (A @ result.x[m:]).min() == pytest.approx(value, abs=1e-5)


@pytest.mark.parametrize("method", ["auto", "ps2f", "tseng-pd", "frb-pd"])
def test_variational_inequality(method, rng):
    F, K = rng.standard_normal((2, 20, 20)) / 4
    M, x = F @ F.T + 0.1 * np.eye(20) + K - K.T, np.maximum(rng.standard_normal(20), 0)
    q = (x == 0) * rng.uniform(0.1, 1, 20) - M @ x
    result = ps.solve(ps.Monotone(M, offset=q) + ps.Box(0), method=method, tol=1e-8)
    assert_allclose(result.x, x, atol=1e-6)


def test_forward_steps_are_chosen_block_by_block(rng):
    calls = {"skew": 0, "cocoercive": 0}
    K, b = rng.standard_normal((6, 6)), rng.standard_normal(6)

    def counted(name, function):
        return lambda v: calls.update({name: calls[name] + 1}) or function(v)

    skew = ps.Monotone(counted("skew", (K - K.T).dot))
    pull = ps.Monotone(counted("cocoercive", lambda v: v - b), cocoercive=True)
    result = ps.solve(skew + pull, x0=np.zeros(6), tol=1e-9)
    assert_allclose(result.x, np.linalg.solve(K - K.T + np.eye(6), b), atol=1e-6)
    assert calls["skew"] >= 2 * result.iterations > 1.2 * calls["cocoercive"]


def test_an_operator_that_is_not_monotone_is_not_solved():
    with pytest.warns(ps.ConvergenceWarning, match="not (convex|monotone)"):
        ps.solve(ps.Monotone([[1, 3], [0, -1]], offset=[1, 1]) + ps.Box(-1, 1))


def _covariance(kind, n, rng):
    F = rng.standard_normal((n, {"full": n, "singular": n // 3, "factors": 5, "twins": n}[kind]))
    if kind == "twins":  # one large entry in each row makes its rounding coarse
        F[1::2] = F[:-1:2] + 0.1 * F[1::2]
    F *= 10 ** rng.uniform(-1, 1, (n, 1))
    return F @ F.T / F.shape[1] + (kind == "factors") * np.diag(rng.uniform(0.1, 1, n))


@pytest.mark.parametrize("kind", ["full", "singular", "factors", "twins"])
def test_a_rough_copy_of_the_matrix_leaves_no_error(kind, rng):
    P = _covariance(kind, 803, rng)
    risk, points = ps.Quadratic(P), rng.uniform(-1.2, 1.2, (9, 803))
    best = np.clip(points, -1, 1)  # the slopes make these optimal
    slopes = -best @ P - (points - best)
    problems = [risk + ps.Linear(q) + ps.Box(-1, 1) for q in slopes]
    optima = ((best @ P / 2 + slopes) * best).sum(axis=1)
    alone, together = ps.solve(problems[0], tol=1e-8), ps.solve_batch(problems, tol=1e-8)
    assert "sketch" in alone.plan
    assert "sketch" in together[0].plan
    assert_allclose(alone.duals[0], P @ alone.x, atol=1e-9)
    assert_allclose([alone.objective, *together.objective], [optima[0], *optima], rtol=1e-6)
