"""The stopping test alone: it passes right points, refuses wrong ones, and never overstates."""

import numpy as np
import pytest

import psplit as ps
from psplit._options import Options
from psplit._planning.plan import make_plan
from tests import catalogue

UNFUSED = Options(disable=frozenset({"fusion"}))  # so that the pieces are the terms as written
AMPLE = 1e9  # work enough to solve for duals
EFFORTS = pytest.mark.parametrize("effort", [0, AMPLE], ids=["as_given", "repaired"])


def pieces_of(terms, n):
    return [piece for term in terms for piece in term._expand(n, False)]


def lengths_of_duals(terms, n):
    return [n if piece.map is None else piece.map.shape[0] for piece in pieces_of(terms, n)]


def judge(terms, x, duals=None, tol=1e-6, effort=AMPLE):
    """Duals are one for each piece. None stands for zeros; a smooth term's is its gradient."""
    lengths = lengths_of_duals(terms, len(x))
    duals = [
        np.zeros(length) if y is None else np.asarray(y, float)
        for length, y in zip(lengths, duals or [None] * len(lengths), strict=True)
    ]
    return make_plan(terms, UNFUSED, len(x)).native.judge(np.asarray(x, float), duals, tol, effort)


def assert_refused(verdict, optimum):
    assert not verdict["solved"]
    assert verdict["lower_bound"] <= optimum + 1e-12 * abs(optimum)


def assert_proven(verdict, optimum):
    assert verdict["solved"]
    assert -1e-12 <= (optimum - verdict["lower_bound"]) / abs(optimum) <= 1e-4


def denoising():
    return [ps.SquaredError([3, 0.5, -2]), ps.L1(1.0)], [2, 0, -1], [None, [1, 0.5, -1]], 4.125


def linear_over_a_box():
    return [ps.Linear([1, -2]), ps.Box(-1, 3)], [-1, 3], [None, [-1, 2]], -7


def linear_over_a_ball():
    return [ps.Linear([3, 4]), ps.L2Ball(2)], [-1.2, -1.6], [None, [-3, -4]], -10


def nearest_in_a_simplex():
    terms = [ps.SquaredError([1, 0.5, -1]), ps.Simplex()]
    return terms, [0.75, 0.25, 0], [None, [0.25, 0.25, -1]], 0.5625


def median():
    return [ps.AbsoluteError([1, 2, 7]) @ np.ones((3, 1))], [2], [[1, 0, -1]], 6


def linear_program():
    rows = ps.Box(upper=[4, 6]) @ np.array([[1.0, 2], [3, 1]])
    return [ps.Linear([-1, -1]), rows], [1.6, 1.2], [None, [0.4, 0.2]], -2.8


def least_squares():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((30, 5)), rng.standard_normal(30)
    x, (squares,), *_ = np.linalg.lstsq(A, b, rcond=None)
    return [ps.SquaredError(b) @ A], x, [None], squares / 2


KNOWN = pytest.mark.parametrize(
    "known",
    [
        *(denoising, linear_over_a_box, linear_over_a_ball, nearest_in_a_simplex),
        *(median, linear_program, least_squares),
    ],
)


@KNOWN
def test_a_solution_with_its_duals_passes(known):
    terms, x, duals, optimum = known()
    assert_proven(judge(terms, x, duals), optimum)


@KNOWN
@EFFORTS
def test_a_point_nearby_is_refused(known, effort, rng):
    terms, x, duals, optimum = known()
    for _ in range(20):
        move = rng.standard_normal(len(x))
        moved = x + 0.1 * move / np.linalg.norm(move)
        assert_refused(judge(terms, moved, duals, effort=effort), optimum)


@KNOWN
@EFFORTS
@pytest.mark.parametrize("size", [0, 1e-9, 1, 1e9, 1e300, np.inf, np.nan])
def test_garbage_duals_excuse_nothing(known, effort, size, rng):
    terms, x, _, optimum = known()
    for _ in range(10):
        duals = [size * rng.standard_normal(m) for m in lengths_of_duals(terms, len(x))]
        assert_refused(judge(terms, 0.5 * np.array(x), duals, effort=effort), optimum)


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_a_point_that_is_not_finite_is_refused(entry):
    terms, _, duals, optimum = denoising()
    assert_refused(judge(terms, [2, entry, -1], duals), optimum)


def test_a_vector_of_the_wrong_length_raises():
    terms, x, *_ = denoising()
    with pytest.raises(ValueError, match="wrong length"):
        judge(terms, x, [None, [1.0]])


def test_the_verdict_follows_tol():
    terms, _, duals, _ = denoising()
    x = [2.01, 0, -1]  # 1.2e-5 above the optimum
    assert judge(terms, x, duals, tol=1e-6)["solved"]
    assert not judge(terms, x, duals, tol=1e-7)["solved"]


def test_the_objective_is_judged_with_its_constant():
    terms, _, duals, optimum = denoising()
    total = sum(terms) + (0.01 - optimum)
    plan = make_plan(total, UNFUSED)
    verdict = plan.native.judge(np.array([2.01, 0, -1]), [np.zeros(3), np.array(duals[1])], 1e-6, 0)
    assert_refused(verdict, 0.01)


@EFFORTS
def test_a_flat_fit_on_timestamps_is_refused(effort):
    t = 1.7e9 + 600 * np.arange(4)
    terms = [ps.SquaredError([1, 2, 3, 4]) @ np.c_[np.ones(4), t]]
    for x in ([2.5, 0], [0, t @ [1, 2, 3, 4] / (t @ t)]):
        assert_refused(judge(terms, x, effort=effort), 0)


def test_the_right_fit_on_timestamps_passes():
    t = 1.7e9 + 600 * np.arange(4)
    terms = [ps.SquaredError([1, 3, 2, 4]) @ np.c_[np.ones(4), t]]
    slope = 0.8 / 600
    assert_proven(judge(terms, [2.5 - slope * t.mean(), slope]), 0.9)


@EFFORTS
@pytest.mark.parametrize("condition", [1e2, 1e5, 1e8])
@pytest.mark.parametrize("form", ["squares", "huber", "users"])
def test_a_point_off_along_a_weak_direction_is_refused(form, condition, effort, rng):
    U, V = (np.linalg.qr(rng.standard_normal(shape))[0] for shape in ((40, 7), (6, 6)))
    A = U[:, :6] * np.geomspace(1, 1 / condition, 6) @ V.T
    x = rng.standard_normal(6) + 0.1 * condition * V[:, -1]
    b = A @ x + U[:, 6]  # the residual has length 1, and is orthogonal to the columns
    loss = {
        "squares": ps.SquaredError(b),
        "huber": ps.Huber(b, 5.0),
        "users": ps.Smooth(lambda v: v - b, lambda v: (v - b) @ (v - b) / 2),
    }[form]
    assert_refused(judge([loss @ A], x - 0.1 * condition * V[:, -1], effort=effort), 0.5)
    if effort and (form != "users" or condition < 1e8):  # an estimate runs out of digits sooner
        assert judge([loss @ A], x)["solved"]


@EFFORTS
@pytest.mark.parametrize(("upper", "optimum"), [(1e9, -99), (np.inf, -np.inf)])
def test_a_shallow_cost_over_a_long_range_is_refused(upper, optimum, effort):
    terms = [ps.Linear([1, -1e-7]), ps.Box([1, 0], [2, upper])]
    verdict = judge(terms, [1, 0], [None, [-1, 0]], effort=effort)
    assert not verdict["solved"]
    assert verdict["lower_bound"] <= optimum


@EFFORTS
def test_a_broken_row_beside_a_large_variable_is_refused(effort):
    rows = ps.Box(upper=[2e7, 1]) @ np.array([[1.0, 0, 0], [0, 1, 1]])
    verdict = judge([ps.SquaredError([1e7, 1, 1]), rows], [1e7, 1, 1], effort=effort)
    assert_refused(verdict, 0.25)
    assert verdict["violation"] > 0.1


@EFFORTS
@pytest.mark.parametrize("order", [ps.Isotonic(), ps.Box(0) @ ps.linops.Difference(3)], ids=repr)
def test_a_broken_row_at_a_large_level_is_refused(order, effort):
    y = 1e6 + np.array([0, 1, 0.5])
    verdict = judge([ps.AbsoluteError(y), order], y, effort=effort)
    assert_refused(verdict, 0.5)
    assert verdict["violation"] > 1e-5


@pytest.mark.parametrize("angle", [1e-3, 1e-6, 1e-8])
def test_a_point_far_down_a_narrow_wedge_is_refused(angle):
    """The rows meet at (1, 1). At (0, 1) each is off by only `angle`, and has no dual."""
    rows = ps.Box([angle + 1, angle - 1]) @ np.array([[angle, 1], [angle, -1]])
    fit = ps.SquaredError([0, 0, 2]) @ np.array([[1.0, 0], [0, 1], [0, 1]])
    assert_refused(judge([fit, rows], [0, 1]), 1.5)


@pytest.mark.parametrize("name", ["lasso", "hinge", "quantile", "polytope"])
def test_clarabels_solution_passes(name, rng):
    cp = pytest.importorskip("cvxpy")
    A, b = rng.standard_normal((30, 8)), rng.standard_normal(30)
    x, u, v = cp.Variable(8), cp.Variable(30), cp.Variable(8)
    terms, objective, constraints = {
        "lasso": (
            [ps.SquaredError(b), ps.L1(2.0)],
            cp.sum_squares(u - b) / 2 + 2 * cp.norm1(v),
            [],
        ),
        "hinge": (
            [ps.Hinge(np.sign(b)), ps.L2(1.0)],
            cp.sum(cp.pos(1 - cp.multiply(np.sign(b), u))) + cp.norm(v),
            [],
        ),
        "quantile": (
            [ps.Quantile(b, 0.8), ps.Box(0)],
            cp.sum(cp.maximum(0.8 * (b - u), 0.2 * (u - b))),
            [v >= 0],
        ),
        "polytope": ([ps.Box(-1, 1), ps.Linear(b[:8])], b[:8] @ v, [cp.abs(u) <= 1]),
    }[name]
    links = [A @ x == u, x == v]
    _, optimum = catalogue.clarabel(objective, links + constraints)
    point = np.maximum(x.value, 0) if name == "quantile" else x.value
    duals = [link.dual_value for link in links]
    if name == "hinge":  # Clarabel's are a little outside their domain
        duals[0] = -np.sign(b) * np.clip(-np.sign(b) * duals[0], 0, 1)
    verdict = judge([terms[0] @ A, terms[1]], point, duals)
    assert verdict["solved"]
    assert -1e-8 <= (optimum - verdict["lower_bound"]) / abs(optimum) <= 1e-4


@pytest.mark.parametrize("mapped", [False, True], ids=["direct", "mapped"])
@pytest.mark.parametrize("name", catalogue.ALL)
def test_no_point_or_dual_lifts_the_bound_above_the_optimum(name, mapped):
    """Beside a square, every dual in a conjugate's domain gives a bound, and the best is tight."""
    cp = pytest.importorskip("cvxpy")
    rng, n = np.random.default_rng([*name.encode(), mapped]), 9
    term, twin = catalogue.ALL[name](rng, n, 1)
    G = np.eye(n) + mapped * 0.2 * rng.standard_normal((n, n))
    centre, x = rng.standard_normal(n), cp.Variable(n)
    value, constraints = catalogue.split(twin(G @ x))
    status, optimum = catalogue.clarabel(value + cp.sum_squares(x - centre) / 2, constraints)
    assert status == "optimal"
    terms = [term @ G if mapped else term, ps.SquaredError(centre)]
    lengths = lengths_of_duals(terms, n)
    best_dual = np.linalg.solve(G.T, centre - x.value)
    bounds = []
    for distance in np.repeat([0, 1e-6, 1e-3, 0.1, 1, 100], 6):
        point = x.value + distance * rng.integers(2) * rng.standard_normal(n)
        duals = [distance * rng.standard_normal(m) for m in lengths]
        if lengths == [n, n]:
            duals[0] += best_dual
        for effort in (0, AMPLE):
            bounds.append(judge(terms, point, duals, effort=effort)["lower_bound"])
    blur = 1e-7 * (1 + abs(optimum))
    assert np.max(bounds) <= optimum + blur
    assert np.max(bounds) >= optimum - 1e3 * blur or lengths != [n, n]


@pytest.mark.parametrize("seed", range(60))
def test_no_bound_is_above_the_optimum_of_a_random_sum(seed):
    random_problems = pytest.importorskip("tests.random_problems")
    case = random_problems.Case(random_problems.Recipe.draw(seed))
    answer, rng = case.clarabel(), np.random.default_rng(seed)
    if answer[0] not in ("optimal", "unbounded"):
        return
    truth, (n, unit) = case.truth(answer), (case.recipe.n, case.recipe.unit)
    best = np.zeros(n) if answer[2] is None else answer[2]
    for distance in np.repeat([0, 1e-4, 0.1, 10], 3):
        x = unit * (best + distance * rng.standard_normal(n))
        size = case.recipe.factor * 10 ** rng.uniform(-3, 1)
        duals = [size * rng.standard_normal(m) for m in lengths_of_duals(case.terms, n)]
        assert judge(case.terms, x, duals)["lower_bound"] <= truth.optimum + truth.blur


def test_duals_that_do_not_cancel_are_seen_beside_a_tiny_x():
    """The objective is far from zero at the origin, and says nothing of the slope there."""
    terms = [ps.AbsoluteError(np.ones(3)), ps.L1(2.0)]
    assert judge(terms, np.full(3, 1e-14), [-np.ones(3), np.full(3, 2.0)])["dual"] > 0.1
