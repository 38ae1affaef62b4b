"""Ordinary CVXPY models that are easy to misread."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psplit as ps

cp = pytest.importorskip("cvxpy")
from cvxpy.transforms.partial_optimize import partial_optimize  # noqa: E402

from psplit.cvxpy import translate  # noqa: E402

TARGET = np.array([2.0, -1, 4])


def nearest(x, *constraints):
    return cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET)), constraints)


def nearly_symmetric_floor(x, rng):
    F, S = rng.random((4, 4), np.float32), cp.Variable((4, 4), symmetric=True)
    return cp.Problem(cp.Minimize(cp.trace(S)), [S >> F * F[0] @ F.T])


def experiment_design(x, rng):
    points, basis, w = rng.standard_normal((3, 7)), rng.standard_normal((3, 3)), cp.Variable(7)
    information = basis @ (points @ cp.diag(w) @ points.T) @ basis.T
    return cp.Problem(cp.Maximize(cp.lambda_min(information)), [w >= 0, cp.sum(w) == 1])


def tiny_covariance(x, rng):
    risk = 1e12 * cp.quad_form(x, 1e-12 * (np.eye(3) + 0.2))
    return cp.Problem(cp.Minimize(risk), [TARGET @ x == 1])


def spectral_perspective(x, rng):
    X, s = cp.Variable((3, 3), symmetric=True), cp.Variable(nonneg=True)
    fit = cp.sum_squares(X - np.diag(TARGET))
    return cp.Problem(cp.Minimize(cp.perspective(cp.lambda_max(X), s) + fit), [s == 3])


def partial(x, rng):
    t = cp.Variable()
    largest = partial_optimize(cp.Problem(cp.Minimize(t), [x <= t]), opt_vars=[t])
    return cp.Problem(cp.Minimize(largest), [cp.sum(x) >= 6])


def complex_beside_a_cone(x, rng):
    z = cp.Variable(complex=True)
    return cp.Problem(cp.Minimize(cp.abs(z - 2j) + x[0]), [cp.SOC(x[0], x[1:] - 1), x[1] >= 2])


def kept_dimensions(x, rng):
    rows = cp.kron(cp.Parameter((2, 1), value=np.array([[1.0], [2]])), x[None])
    return nearest(x, cp.norm1(rows, axis=1, keepdims=True) <= 3)


MODELS = {
    "nearly symmetric floor": nearly_symmetric_floor,
    "experiment design": experiment_design,
    "tiny covariance": tiny_covariance,
    "spectral perspective": spectral_perspective,
    "partial optimisation": partial,
    "complex beside a cone": complex_beside_a_cone,
    "negative reference": lambda x, _: cp.Problem(cp.Minimize(cp.sum(cp.rel_entr(x, TARGET)))),
    "first power": lambda x, _: cp.Problem(cp.Minimize(cp.sum(x**1 + x**2))),
    "infinite level": lambda x, _: nearest(x, cp.sum(cp.pos(x - np.array([0, 0, np.inf]))) <= 1),
    "nearly symmetric form": lambda x, _: nearest(
        x, cp.quad_form(x, np.eye(3) + 0.3 + 1e-6 * np.tri(3, k=-1)) <= 1
    ),
    "crossed bounds": lambda *_: nearest(cp.Variable(3, bounds=[cp.Parameter(value=1.0), 0])),
    "bounds an ulp apart": lambda x, _: nearest(x, x[0] == 0.1 + 0.2, x <= 0.3),
    "kept dimensions": kept_dimensions,
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", MODELS)
def test_clarabel_agrees(name):
    ours, theirs = (MODELS[name](cp.Variable(3), np.random.default_rng(0)) for _ in range(2))
    wanted = theirs.solve(solver="CLARABEL", canon_backend="SCIPY")
    assert ours.solve(method="psplit") == pytest.approx(wanted, rel=1e-4, abs=1e-7)
    assert ours.status == theirs.status


@pytest.mark.parametrize(
    "limit", [lambda x, b: x <= b, lambda x, b: cp.cumsum(x) == b, lambda x, b: cp.abs(x) <= b]
)
def test_nan_is_refused(limit):
    x = cp.Variable(3)
    with pytest.raises(ValueError, match="NaN"):
        nearest(x, limit(x, np.array([1, np.nan, 1]))).solve(method="psplit")


@pytest.mark.parametrize("axis", range(3))
def test_norms_along_an_axis_of_three(axis, rng):
    Y, X = rng.standard_normal((3, 2, 4)), cp.Variable((3, 2, 4))
    cp.Problem(cp.Minimize(cp.sum_squares(X - Y)), [cp.norm(X, 2, axis=axis) <= 1]).solve(
        method="psplit"
    )
    assert_allclose(
        X.value, Y / np.maximum(np.linalg.norm(Y, axis=axis, keepdims=True), 1), atol=1e-4
    )


def test_a_row_that_cancels_to_rounding_says_nothing():
    x = cp.Variable(3)
    nearest(x, 0.1 * x + 0.7 * x == 0.8 * x).solve(method="psplit")
    assert_allclose(x.value, TARGET, atol=1e-6)


def test_each_translation_keeps_its_own_parameters():
    x, M = cp.Variable(3), cp.Parameter((3, 3), value=np.eye(3) + 1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(M @ x - TARGET) + cp.sum_squares(x)))
    pairs, wanted = [], []
    for _ in range(3):
        pairs.append(translate(problem))
        wanted.append(TARGET @ np.linalg.solve(M.value @ M.value.T + np.eye(3), TARGET))
        M.value *= 2
    results = ps.solve_batch([own for own, _ in pairs])
    assert_allclose([back(r) for (_, back), r in zip(pairs, results, strict=True)], wanted, 1e-6)


def test_a_parameter_inside_a_perspective():
    x, s, level = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(x - level), s) + x**2), [s == 1])
    for level.value in (1, 4):
        assert problem.solve(method="psplit") == pytest.approx(level.value**2 / 2, rel=1e-4)


def test_a_perspective_that_ends_at_zero():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(x), s) + s + 1), [s <= 1])
    assert problem.solve(method="psplit") == pytest.approx(1, rel=1e-4)
    assert problem.status == "optimal"


def test_duals_are_whole_and_have_the_constraints_shape():
    x = cp.Variable(3)
    floor, ball = x >= 0, cp.norm(x) <= np.array([10.0])
    nearest(x, floor, ball, floor).solve(method="psplit")
    assert_allclose(floor.dual_value, [0, 2, 0], atol=1e-5)
    assert np.shape(ball.dual_value) == (1,)


@pytest.mark.parametrize(
    ("sense", "status"), [(cp.Minimize, "infeasible"), (cp.Maximize, "unbounded")]
)
def test_geometric_programs_with_no_solution(sense, status):
    u = cp.Variable(pos=True)
    problem = cp.Problem(sense(u), [u >= 3] + [u <= 2] * (status == "infeasible"))
    problem.solve(method="psplit", gp=True)
    assert problem.status == status


def test_the_arguments_of_cvxpys_solve_are_taken():
    problem = nearest(cp.Variable(3))
    options = {"solver_verbose": False, "bibtex": False, "warm_start": None, "qcp": True}
    assert problem.solve("SCS", method="psplit", **options) == pytest.approx(0, abs=1e-9)
    assert problem.compilation_time > 0
