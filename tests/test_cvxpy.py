"""CVXPY models, held to CVXPY's own tests and to Clarabel."""

import re
import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import psplit as ps

cp = pytest.importorskip("cvxpy")
from cvxpy.tests import solver_test_helpers as standard  # noqa: E402

from psplit.cvxpy import translate  # noqa: E402
from tests import cvxpy_models  # noqa: E402

EXACT = {"approx": False} if hasattr(cp.atoms, "PowerApprox") else {}  # since CVXPY 1.8
SUITES = ("LPs", "QPs", "SOCPs", "SDPs", "ECPs", "MixedCPs", "PCPs")
STANDARD = [
    pytest.param(getattr(suite, name), id=name)
    for suite in (getattr(standard, f"StandardTest{kind}") for kind in SUITES)
    for name in vars(suite)
    if name.startswith("test_") and "_mi_" not in name and name != "test_lp_7"
]


@pytest.mark.parametrize("test", STANDARD)
@pytest.mark.parametrize("options", [{"method": "psplit"}, {}], ids=["tree", "cones"])
def test_cvxpys_own(test, options):
    test(solver="PSPLIT", **options)


@pytest.mark.parametrize("options", [{"method": "psplit"}, {}], ids=["tree", "cones"])
def test_cvxpys_own_for_multiple_precision(options):
    """Its runner needs the solver that it was written for."""
    helper = standard.lp_7()
    helper.solve("PSPLIT", **options)
    helper.verify_objective(4)


R = np.random.default_rng(0)
A, b, c = R.standard_normal((12, 6)), R.standard_normal(12), R.uniform(0.5, 2, 6)
M, P, signs = R.standard_normal((3, 4)), A.T @ A, np.sign(b)
SPARSE = scipy.sparse.random(12, 6, 0.5, "csr", random_state=0)
x, t, X, S = cp.Variable(6), cp.Variable(), cp.Variable((3, 4)), cp.Variable((3, 3), symmetric=True)

# Each is added to a square in every variable. With `True`, it must need no further variable.
OBJECTIVES = {
    "norms": (cp.norm1(A @ x - b) + cp.norm(SPARSE @ x + t) + cp.norm(2 * x[:3] - 1, "inf"), True),
    "weights": (c @ cp.abs(x) + cp.sum(cp.multiply(c, cp.square(2 * x + 1))) / 3 + 5, True),
    "axes": (
        cp.sum(cp.norm(X, 2, axis=0))
        + c[:3] @ cp.norm1(X + 1, axis=1)
        + cp.sum(cp.norm(X - M, axis=1)),
        True,
    ),
    "groups": (cp.norm(x[:4]) + cp.norm(x[2:]) + 2 * cp.norm(x[4:]) + cp.norm(x) ** 2, True),
    "quad_form": (cp.quad_form(x, P) - cp.quad_form(2 * x[:2] - 1, -P[:2, :2]), True),
    "huber": (cp.sum(cp.huber(cp.multiply(b, A @ x) - 1, 0.3)), True),
    "logistic": (
        cp.sum(cp.logistic(-cp.multiply(signs, A @ x + t))) + cp.sum(cp.logistic(2 * x)),
        True,
    ),
    "hinge": (cp.sum(cp.pos(1 - cp.multiply(signs, A @ x - t))) + cp.sum(cp.neg(x - 0.2)), True),
    "pinball": (cp.sum(cp.maximum(0.3 * (A @ x - b), -0.7 * (A @ x - b))), True),
    "squared hinge": (cp.sum_squares(cp.pos(2 - 3 * A @ x)) + cp.sum(cp.pos(x) ** 2), True),
    "powers": (cp.sum(cp.abs(A @ x - b) ** 1.5) + cp.sum(x**4), True),
    "variation": (cp.tv(x) + 0.3 * cp.tv(X), True),
    "nuclear": (cp.normNuc(X.T - 1) + cp.normNuc(X), True),
    "log_det": (-cp.log_det(S) - cp.log_det(X[:, :3] + np.eye(3)), True),
    "entropies": (
        -cp.sum(cp.entr(x))
        + cp.sum(cp.kl_div(x, c) + cp.rel_entr(c, 2 * x))
        + cp.sum(cp.kl_div(2, X)),
        True,
    ),
    "logs": (-cp.sum(cp.log(A @ x + 3)) - cp.log1p(t) + cp.sum(cp.exp(x)), True),
    "log_sum_exp": (cp.log_sum_exp(A @ x) + cp.sum(cp.log_sum_exp(A[:, :3] @ X, axis=0)), True),
    "affine atoms": (
        cp.sum_squares(cp.cumsum(x) - 1)
        + cp.sum_squares(cp.kron(M, X) - 1)
        + cp.trace(cp.abs(S))
        + cp.norm1(cp.convolve(c[:2], x))
        + cp.sum_squares(cp.bmat([[S, X], [X.T, cp.diag(x[:4])]]) @ R.random((7, 2)) - 1)
        + cp.sum(cp.hstack([cp.abs(x), 3]))
        + cp.sum_squares(cp.reshape(X, (2, 6), order="F") @ A.T @ b - t)
        + cp.sum_squares(X[[0, 2], [1, 1]] - cp.upper_tri(S)[0]),
        True,
    ),
    "max": (cp.max(A @ x) + cp.sum_largest(x, 2) + cp.pos(cp.norm(x) - 0.1), False),
    "eigenvalues": (cp.lambda_max(S) + cp.sigma_max(X), False),
    "geometric": (-cp.geo_mean(x) + cp.inv_pos(t) - cp.sum(cp.sqrt(x)) + cp.pnorm(x, 3), False),
    "power cones": (-cp.geo_mean(x, **EXACT) + cp.sum(cp.power(x, 1.3, **EXACT)), False),
    "perspectives": (cp.quad_over_lin(x, t) + cp.sum(cp.rel_entr(x[:3], x[3:])), False),
}
CONSTRAINTS = {
    "bounds": ([x >= 0, -2 * x[:2] >= -0.1, X <= M / 2, t == 0.3], True),
    "rows": ([cp.sum(x) == 1, c @ x <= -1, A @ x + t <= 1 + abs(b), cp.sum(X, axis=0) == 1], True),
    "infinite": ([x <= np.append(c[:5] / 9, np.inf)], True),
    "zero and signs": ([cp.Zero(x[:2] - 1), cp.NonNeg(x[2:] - 0.2)], True),
    "balls": ([cp.norm(2 * x - 1) <= 0.5, cp.norm1(X) <= 1, cp.sum_squares(S) <= 0.5], True),
    "other balls": (
        [cp.quad_form(x, P) <= 0.5, cp.normNuc(X) <= 1, cp.sum(cp.abs(S - 1)) <= 2],
        True,
    ),
    "magnitudes": (
        [
            cp.abs(x - 0.1) <= c / 9,
            cp.norm(X, "inf", axis=0) <= 0.3,
            cp.norm(cp.vec(S, "F"), "inf") <= 0.2,
        ],
        False,
    ),
    "cones": ([cp.SOC(x[:4], X), cp.SOC(t, x), S >> 0.1 * np.eye(3), X[:, :3] << 0], True),
    "triples": (
        [
            cp.ExpCone(x[:2], x[2:4], x[4:]),
            cp.PowCone3D(X[0], X[1], X[2] + 1, [0.2, 0.5, 0.7, 0.9]),
        ],
        True,
    ),
    "convex": ([cp.norm(x) <= t, cp.sum(cp.exp(X)) <= 8, cp.log_det(S) >= 0], False),
    "products": ([cp.PowConeND(x[:3], t + 1, c[:3] / c[:3].sum())], False),
}
if hasattr(cp, "RSOC"):  # CVXPY 1.10 added all of these
    y, Y = cp.Variable(3), cp.Variable((3, 3))
    SETS = (
        [cp.PowCone3D(1 - y[0], 1 + y[0], y[1], 0.37), cp.abs(y[2]) <= 1],
        [Y >> 0, cp.norm(Y) <= 1],
    )
    OBJECTIVES |= {
        "scaled huber": (cp.sum(cp.huber(A @ x - b, 1.3, t)) + t, False),
        "supports": (cp.suppfunc(y, SETS[0])(x[:3] - 1) + cp.suppfunc(Y, SETS[1])(S), False),
        "norms of slices": (cp.sum(cp.norm(cp.stack([X, X - M]), "fro", axis=(1, 2))), True),
    }
    CONSTRAINTS |= {
        "rotated": ([cp.RSOC(t, x[0], x[1:])], False),
        "rotated rows": ([cp.RSOC(x[3:] + 1, x[:3], X, axis=1)], False),
        "rotated columns": ([cp.RSOC(x[:4], x[2:] + 1, X)], False),
    }
PULL = (
    cp.sum_squares(x - b[:6]) + cp.sum_squares(X - M) + cp.sum_squares(S - M[:, :3]) + (t - 1) ** 2
)


def assert_like_clarabel(problem, direct=False, duals=True):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # short of 1e-11
        wanted = problem.solve(
            solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
        )
    values = [own.value for own in problem.variables()]
    multipliers = [own.value for con in problem.constraints for own in con.dual_variables]
    assert problem.solve(method="psplit", tol=1e-8) == pytest.approx(wanted, rel=1e-6, abs=1e-7)
    assert problem.status == "optimal"
    result = problem.solver_stats.extra_stats
    assert abs(result.objective) == pytest.approx(abs(wanted), rel=1e-6, abs=1e-7)
    assert not direct or result.x.size == sum(own.size for own in problem.variables())
    for own, value in zip(problem.variables(), values, strict=True):
        assert_allclose(
            *(v.toarray() if scipy.sparse.issparse(v) else v for v in (own.value, value)), atol=2e-3
        )
    found = [own.value for con in problem.constraints for own in con.dual_variables]
    for own, value in zip(found, multipliers, strict=True) if duals else ():
        assert_allclose(np.ravel(own), np.ravel(value), atol=5e-3)
    return found, multipliers


ignoring_cvxpy = pytest.mark.filterwarnings(
    "ignore::UserWarning:cvxpy", "ignore:Reading from a sparse"
)


@ignoring_cvxpy
@pytest.mark.parametrize("name", OBJECTIVES)
def test_objectives(name):
    objective, direct = OBJECTIVES[name]
    assert_like_clarabel(cp.Problem(cp.Minimize(objective + PULL)), direct)


@ignoring_cvxpy
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_and_their_duals(name):
    constraints, direct = CONSTRAINTS[name]
    ours, theirs = assert_like_clarabel(cp.Problem(cp.Maximize(-PULL), constraints), direct)
    if "balls" not in name:  # CVXPY adds an axis to the dual of a limit on a square
        assert [*map(np.shape, ours)] == [*map(np.shape, theirs)]


@ignoring_cvxpy
@pytest.mark.parametrize(
    "attributes",
    [
        *(
            {name: True}
            for name in (
                "nonneg",
                "nonpos",
                "symmetric",
                "PSD",
                "NSD",
                "diag",
                "complex",
                "hermitian",
            )
        ),
        {"bounds": [-0.1, abs(M[:, :3])]},
        {"sparsity": ([0, 2], [1, 1])},
    ],
    ids=lambda attributes: next(iter(attributes)),
)
def test_attributes(attributes):
    Y = cp.Variable((3, 3), **attributes)
    target = M[:, 1:] + (1j * M[:, :3] if Y.is_complex() else 0)
    assert_like_clarabel(
        cp.Problem(cp.Minimize(cp.sum_squares(Y - target) + cp.sum(cp.abs(Y)) / 9))
    )


def test_large_matrices_are_not_listed(rng):
    F, W = rng.standard_normal((600, 40)), cp.Variable((40, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(F @ W - 1) + cp.sum_squares(W.T @ F.T + t)))
    assert "Kronecker" in repr(translate(cp.Problem(cp.Minimize(cp.sum_squares(F @ W - 1))))[0])
    assert_like_clarabel(problem, direct=True)


def test_parameters_reuse_the_translation_and_start_warm(rng):
    F, y = rng.standard_normal((60, 100)), rng.standard_normal(60)
    w, weight, level, scale = (
        cp.Variable(100),
        cp.Parameter(nonneg=True),
        cp.Parameter(),
        cp.Parameter(2),
    )
    objective = (
        cp.sum_squares(F @ w - y)
        + weight * cp.norm1(w)
        + cp.max(cp.multiply(scale, cp.multiply(scale, w[:2])))
    )
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(F @ w - y) + weight * cp.norm1(w)), [cp.sum(w) == level]
    )
    with pytest.raises(cp.error.ParameterError):
        problem.solve(method="psplit")
    for weight.value, level.value, scale.value in ((5.0, 0.0, [1, 2]), (2.0, 1.0, [3, 0.5])):
        assert_like_clarabel(problem)
        with pytest.warns(UserWarning, match="DPP"):
            assert_like_clarabel(cp.Problem(cp.Minimize(objective)))
    assert translate(problem)[0].terms[1] is translate(problem)[0].terms[1]
    counts = []
    for warm in (False, True):
        problem.solve(method="psplit", warm_start=warm)
        counts.append(problem.solver_stats.num_iters)
    assert counts[1] < counts[0] / 2


def test_models_go_into_a_batch():
    level = cp.Parameter()
    problem, ways = cp.Problem(cp.Maximize(-cp.sum_squares(x)), [cp.sum(x) == level]), []
    for level.value in (1.0, 2.0, 3.0):
        ways.append(translate(problem))
    results = ps.solve_batch([own for own, _ in ways])
    for total, (_, unpack), result in zip((1, 2, 3), ways, results, strict=True):
        assert unpack(result) == pytest.approx(-(total**2) / 6)
        assert_allclose(x.value, total / 6)
        assert problem.constraints[0].dual_value == pytest.approx(-total / 3)


def test_statuses_and_refusals():
    for objective, constraints, status, value in (
        (cp.Minimize(t), [t >= 1, t <= 0], "infeasible", np.inf),
        (cp.Maximize(t), [cp.norm(x) <= -1, t <= 1], "infeasible", -np.inf),
        (cp.Maximize(t), [t >= 1], "unbounded", np.inf),
    ):
        problem = cp.Problem(objective, constraints)
        assert (problem.solve(method="psplit"), problem.status, t.value) == (value, status, None)
    problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b)))
    with pytest.warns(ps.ConvergenceWarning, match="inaccurate"):
        problem.solve(method="psplit", max_iter=1)
    assert problem.status == "user_limit"
    with pytest.raises(cp.SolverError, match="integer"):
        cp.Problem(cp.Minimize(cp.Variable(integer=True) ** 2)).solve(method="psplit")
    with pytest.raises(cp.error.DCPError):
        cp.Problem(cp.Maximize(t**2)).solve(method="psplit")
    with pytest.raises(TypeError, match="did you mean 'tol'"):
        problem.solve(method="psplit", toll=1)


def test_a_covariance_may_be_singular_but_not_indefinite(rng):
    F, w = rng.standard_normal((3, 40)), cp.Variable(40)
    limits = [cp.sum(w) == 1, w >= 0]
    wanted = cp.Problem(cp.Minimize(cp.sum_squares(F @ w) + F[0] @ w), limits).solve("CLARABEL")
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, F.T @ F) + F[0] @ w), limits)
    assert problem.solve(method="psplit") == pytest.approx(wanted, rel=1e-5)
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, F.T @ F - 1e-4 * np.eye(40))), limits)
    with pytest.raises(cp.error.DCPError):
        problem.solve(method="psplit")


def cone_models(rng, scale):
    """Atoms that have no term, on data in other units."""
    F, w, u, s = rng.standard_normal((100, 20)), cp.Variable(20), cp.Variable(100), cp.Variable()
    y, simplex = scale * (F @ rng.standard_normal(20) + rng.standard_normal(100)), cp.sum(w) == 1
    loss = cp.sum(cp.logistic(-cp.multiply(np.sign(y), F @ w / scale)))
    p, q = cp.Variable(20), cp.Variable(20)
    return {
        "second-order": (cp.pnorm(F @ w - y, 1.5), []),
        "power": (cp.pnorm(F @ w - y, 3, **EXACT), []),
        "limit on a loss": (cp.norm1(w), [loss <= 45]),
        "limit on entropy": (y[:20] @ w, [simplex, cp.sum(cp.entr(w)) >= 2]),
        "divergence": (cp.sum(cp.kl_div(p, q)), [p >= abs(y[:20]), q <= abs(y[20:40])]),
        "entropic value at risk": (
            t + 3 * s,
            [simplex, w >= 0, cp.sum(u) <= 100 * s, cp.ExpCone(-F @ w - t, s * np.ones(100), u)],
        ),
    }


@ignoring_cvxpy
@pytest.mark.parametrize("scale", [1, 1e3])
@pytest.mark.parametrize("name", cone_models(np.random.default_rng(0), 1))
def test_cone_programs_with_default_options(name, scale, rng):
    objective, constraints = cone_models(rng, scale)[name]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    wanted = problem.solve(solver="CLARABEL")
    assert problem.solve(method="psplit") == pytest.approx(wanted, rel=1e-4)
    assert problem.status == "optimal"


@pytest.mark.parametrize("model", cvxpy_models.MODELS, ids=lambda model: model.__name__)
def test_models_as_users_write_them(model, rng):
    write = model(rng, 0.1)
    optimum = write().solve(solver="CLARABEL")
    for front in ({"method": "psplit"}, {"solver": "PSPLIT"}):
        (problem := write()).solve(**front)
        assert (problem.status, problem.objective.value) == (
            "optimal",
            pytest.approx(optimum, 1e-4),
        )
        assert all(np.max(own.violation()) <= 1e-5 for own in problem.constraints)


def test_a_large_ball_among_many_bounds_takes_few_steps():
    (problem := cvxpy_models.rebalancing(np.random.default_rng(0), 1)()).solve(method="psplit")
    assert int(re.search(r"interior point \((\d+)", problem.solver_stats.extra_stats.plan)[1]) <= 20


@pytest.mark.parametrize(
    ("atom", "wanted"),
    [(cp.norm_inf(x), 0), (cp.quad_form(x, -P), 0), (cp.sum(cp.entr(x)), 6), (cp.sum(x**3), 6)],
)
def test_a_weight_of_zero_keeps_the_domain(atom, wanted):
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x + 1) + 0 * atom))
    assert problem.solve(method="psplit") == pytest.approx(wanted, abs=1e-3)


def test_x0_takes_the_place_of_a_warm_start():
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + 2))
    assert [problem.solve(method="psplit", x0=c) for _ in range(2)] == pytest.approx([2, 2])


def test_a_geometric_program():
    u, v = cp.Variable(pos=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Maximize(u * v), [u + 2 * v <= 4])
    assert problem.solve(method="psplit", gp=True) == pytest.approx(2, rel=1e-4)


def test_labels_name_the_terms():
    if not hasattr(t, "set_label"):
        pytest.skip("CVXPY has had labels since 1.8")
    fit, cap = cp.norm1(A @ x - b).set_label("misfit"), (cp.norm(x) <= 0.1).set_label("cap")
    problem = cp.Problem(cp.Minimize(fit), [cap])
    problem.solve(method="psplit")
    assert {"misfit", "cap"} <= set(problem.solver_stats.extra_stats.plan.split())
    rows = [(x[k % 6] - x[k // 6] <= 1 + k).set_label(f"pair {k}") for k in range(1, 30)]
    problem = cp.Problem(cp.Minimize(fit), [x[1] - x[0] >= 2.5, *rows])
    problem.solve(method="psplit")
    assert re.search("that is number 0, pair 1\\b", problem.solver_stats.extra_stats.message)
