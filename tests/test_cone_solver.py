"""`solver="PSPLIT"`. tests/test_cvxpy.py also puts it through CVXPY's standard problems."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

cp = pytest.importorskip("cvxpy")
from cvxpy.tests import solver_test_helpers as standard  # noqa: E402

import psplit.cvxpy  # noqa: E402

FRONTS = pytest.mark.parametrize("front", [{"solver": "PSPLIT"}, {"method": "psplit"}], ids=str)
INFEASIBLE = getattr(standard, "StandardTestInfeasibleProblems", object)


def fit(rng):
    x, A, b = cp.Variable(8), rng.standard_normal((30, 8)), rng.standard_normal(30)
    return cp.Problem(cp.Minimize(cp.norm(A @ x - b) + cp.norm1(x)), [cp.sum(x) == 1, x >= -0.1])


@pytest.mark.parametrize("name", [name for name in vars(INFEASIBLE) if name.startswith("test_")])
def test_cvxpys_infeasible_problems(name):
    getattr(INFEASIBLE, name)("PSPLIT")


@FRONTS
@pytest.mark.parametrize(
    "A", [[[1, 0], [0, 2], [-1, -1]], [[3, 0], [-1, 0], [1, 1]], [[1, 1], [-2, -2], [1, 0]]]
)
def test_bounds_and_rows_that_clash_have_a_certificate(front, A):
    A, x = np.array(A, float), cp.Variable(2)
    b = np.array([0.0, -1, -1])
    problem = cp.Problem(
        cp.Minimize(0), [row @ x <= level for row, level in zip(A, b, strict=True)]
    )
    assert problem.solve(**front) == np.inf
    if INFEASIBLE is object and "solver" in front:
        pytest.skip("CVXPY has passed certificates on since 1.9")
    y = np.array([own.dual_value for own in problem.constraints])
    assert y.min() >= 0
    assert b @ y < -1e3 * abs(A.T @ y).max()


def test_it_is_listed_and_is_no_default(rng):
    assert "PSPLIT" in cp.installed_solvers()
    (problem := fit(rng)).solve()
    assert problem.solver_stats.solver_name == "CLARABEL"
    assert problem.solve(solver=psplit.cvxpy.PSPLIT()) == pytest.approx(problem.solve(), rel=1e-5)


@FRONTS
def test_a_quasiconvex_problem(front):
    x = cp.Variable()
    problem = cp.Problem(cp.Maximize(cp.sqrt(x) / cp.exp(x)), [x >= 0.1, x <= 9])
    assert problem.solve(qcp=True, **front) == pytest.approx((2 * np.e) ** -0.5, rel=1e-4)


def test_a_path_of_solvers(rng):
    (problem := fit(rng)).solve(solver_path=["PSPLIT", "CLARABEL"])
    assert problem.solver_stats.solver_name == "PSPLIT"
    whole = cp.Problem(cp.Minimize(k := cp.Variable(integer=True)), [k >= 0.5])
    assert whole.solve(solver_path=["PSPLIT", "SCIPY"]) == 1


def test_a_geometric_program():
    x = cp.Variable(2, pos=True)
    problem = cp.Problem(cp.Maximize(cp.prod(x)), [cp.sum(x) <= 4])
    assert problem.solve(solver="PSPLIT", gp=True) == pytest.approx(4, rel=1e-5)


def test_repeated_bounds_give_their_dual_to_the_tightest():
    x = cp.Variable(2)
    limits = [x <= 3, 2 * x <= [2, 9], -x <= 0]
    cp.Problem(cp.Minimize(cp.sum_squares(x - [5, -1])), limits).solve(solver="PSPLIT")
    assert x.value.tolist() == [1, 0]
    assert_allclose([own.dual_value for own in limits], [[0, 0], [4, 0], [0, 2]], atol=1e-6)


LOG_SUMS = {
    "logistic": lambda u, w: cp.sum(cp.logistic(u)),
    "weighted": lambda u, w: w @ cp.logistic(2 * u - 1) + cp.sum_squares(u),
    "one sum": lambda u, w: 3 * cp.log_sum_exp(u + w),
    "two lengths": lambda u, w: (
        w[:4] @ cp.log_sum_exp(cp.reshape(u, (4, 3), order="C") + 1, axis=1)
        + cp.sum(cp.log_sum_exp(cp.reshape(u + w, (2, 6), order="C"), axis=0))
    ),
}


@pytest.mark.parametrize("has_others", [False, True])
@pytest.mark.parametrize("name", LOG_SUMS)
def test_sums_of_exponentials_are_found_again(name, has_others, rng):
    x, A = cp.Variable(5), rng.standard_normal((12, 5))
    limits = [cp.sum(x) == 1, x >= -0.1, cp.norm(x) <= 0.7]
    if has_others:
        limits += [cp.logistic(x[0]) <= 0.7, cp.PowCone3D(x[1], x[2], x[3], 0.3)]
    cost = LOG_SUMS[name](A @ x, rng.uniform(1, 2, 12)) + cp.norm1(x)
    problem, answers = cp.Problem(cp.Minimize(cost), limits), []
    for solver in ("CLARABEL", "PSPLIT"):
        problem.solve(solver=solver, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        duals = [own.dual_value for own in limits[:4]]
        answers.append(np.hstack([problem.solution.opt_val, x.value, *duals]))
    assert_allclose(*answers, atol=2e-4)
    assert problem.get_problem_data("PSPLIT")[0]["dims"].exp == 2 * has_others


@pytest.mark.parametrize("length", [2, 3])
@pytest.mark.parametrize("twist", ["none", "bound", "cost", "square", "weight", "level", "middle"])
def test_cones_written_by_hand_keep_their_values_and_duals(length, twist, rng):
    x, s, t = cp.Variable(length), cp.Variable(), cp.Variable(length)
    cones = cp.ExpCone(x - s + rng.random(length), np.full(length, 1 + (twist == "middle")), t)
    total = (1 + (twist == "weight")) * cp.sum(t) <= 1 + (twist == "level")
    more = {"cost": t[0], "square": cp.square(s)}.get(twist, 0)
    limits = [cones, total, *[s >= 2] * (twist == "bound")]
    problem, answers = cp.Problem(cp.Minimize(2 * s + cp.sum_squares(x) + more), limits), []
    for solver in ("CLARABEL", "PSPLIT"):
        problem.solve(solver=solver, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
        heads = [] if twist == "bound" else t.value  # which are then not unique
        answers.append(np.hstack([x.value, s.value, heads, *cones.dual_value, total.dual_value]))
    assert_allclose(*answers, atol=2e-4)
    assert (problem.get_problem_data("PSPLIT")[0]["dims"].exp == 0) == (twist == "none")


def test_a_weight_of_zero_changes_which_sums_are_found(rng):
    x, w = cp.Variable(3), cp.Parameter(8, nonneg=True)
    cost = w @ cp.logistic(rng.standard_normal((8, 3)) @ x) + cp.sum_squares(x)
    problem = cp.Problem(cp.Minimize(cost))
    for w.value in (np.ones(8), np.arange(8) % 2, np.zeros(8), np.ones(8)):
        wanted = cp.Problem(problem.objective).solve(solver="CLARABEL")
        assert problem.solve(solver="PSPLIT") == pytest.approx(wanted, abs=1e-6)


def test_a_parameter_starts_warm(rng):
    x, b = cp.Variable(60), cp.Parameter(40, value=rng.standard_normal(40))
    cost = cp.sum_squares(rng.standard_normal((40, 60)) @ x - b) + cp.sum_squares(x)
    (problem := cp.Problem(cp.Minimize(cost), [cp.norm(x) <= 0.3])).solve(solver="PSPLIT")
    b.value = b.value * 1.001
    counts = []
    for warm_start in (True, False):
        value = problem.solve(solver="PSPLIT", warm_start=warm_start)
        counts.append(problem.solver_stats.num_iters)
        assert value == pytest.approx(cp.Problem(problem.objective, problem.constraints).solve())
    assert counts[0] < counts[1]


@FRONTS
def test_the_options_of_other_solvers(front, rng):
    problem = fit(rng)
    wanted = problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for eps, error in ((1e-2, 1e-4), (1e-10, 1e-8)):
            value = problem.solve(**front, warm_start=False, eps_abs=eps, time_limit_secs=0)
            assert value == pytest.approx(wanted, rel=error)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(**front, warm_start=False, max_iters=2)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", 2)
    with pytest.warns(UserWarning, match="ignores these options: polishing, rho"):
        problem.solve(**front, rho=0.1, polishing=True)
    with pytest.raises(TypeError, match="did you mean 'tol'"):
        problem.solve(**front, toll=1)


def test_an_old_cvxpy_is_named_at_import():
    code = "import cvxpy; cvxpy.__version__ = '1.6.7'; import psplit.cvxpy"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "needs CVXPY 1.7 or later, and this is 1.6.7" in done.stderr
