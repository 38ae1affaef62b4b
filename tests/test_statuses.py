"""Statuses and bounds where rounding, units or a neighbour could mislead."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import psplit as ps

cp = pytest.importorskip("cvxpy")
from tests import dcp_models, rewritings, tall_data  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::psplit.ConvergenceWarning")


def assert_proven(problem, optimum):
    problem.solve(method="psplit")
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(optimum, rel=1e-4)
    assert problem.solver_stats.extra_stats.lower_bound <= optimum * (1 + 1e-9)


@pytest.mark.parametrize("demand", [1e-10, 1, 1e14, 1e16])
def test_an_order_quantity(demand):
    y = cp.Variable()
    assert_proven(cp.Problem(cp.Minimize(demand * cp.inv_pos(y) + y)), 2 * demand**0.5)


@pytest.mark.parametrize("budget", [1e-6, 1, 1e6])
def test_reciprocals_that_share_a_budget(budget):
    x = cp.Variable(3)
    shares = cp.Minimize(np.array([1, 4, 9]) @ cp.inv_pos(x))
    assert_proven(cp.Problem(shares, [cp.sum(x) == budget]), 36 / budget)


@pytest.mark.parametrize("limit", [1e-5, 1e-6, 1e-7])
def test_a_limit_on_a_reciprocal(limit):
    y = cp.Variable()
    assert_proven(cp.Problem(cp.Minimize(y), [cp.inv_pos(y) <= limit]), 1 / limit)


@pytest.mark.parametrize("frequency", [1, 500, 5000])
def test_the_peak_gain_of_an_oscillator(frequency):
    """The bounded real lemma. With damping z the gain is 1 / (2 z sqrt(1 - z^2))."""
    z, P, gain = 0.3, cp.Variable((2, 2), symmetric=True), cp.Variable()
    A = np.array([[0, 1], [-(frequency**2), -2 * z * frequency]])
    B, C = np.array([[0, 0], [frequency**2, 0]]), np.array([[0, 0], [1, 0]])
    side = P @ B + C.T
    lemma = cp.bmat([[A.T @ P + P @ A, side], [side.T, -gain * np.eye(2)]])
    problem = cp.Problem(cp.Minimize(gain), [P >> 0, lemma << 0])
    problem.solve(method="psplit")
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(1 / (2 * z * (1 - z**2) ** 0.5), rel=1e-4)


@pytest.mark.parametrize("seed", [224, 242, 665, 782, 917, 1187, 2456, 3392])
def test_a_cone_with_its_entries_scaled_apart(seed):
    own = rewritings.Rewritten(seed)
    result = own.solve()
    assert own.change == "cone"
    assert own.grade(result) == "solved"


def test_the_duals_of_a_balanced_cone_are_in_the_users_units():
    """The nearest point to (0, 0, 1) with x y >= z^2 is (1, 1, 1) / 3."""
    G = np.diag([1e5, 1e-5, 1])
    result = ps.solve(ps.SquaredError([0, 0, 1]) + ps.PowerCone(0.5) @ G, disable="polish")
    assert_allclose(result.x, 1 / 3, atol=1e-4)
    assert_allclose(G.T @ result.duals[1], [-1 / 3, -1 / 3, 2 / 3], atol=1e-4)


def clashing(kind, gap, rng):
    """Limits that agree where `gap` is zero."""
    c, A, x = rng.standard_normal(20), rng.standard_normal((6, 20)), rng.random(20)
    if kind == "bounds":
        return ps.SquaredError(c) + ps.Box(0.3 * (1 + gap)) + ps.Box(upper=np.r_[0.3, x[1:] + 1])
    if kind == "caps":
        return ps.Linear(c) + ps.Simplex() + ps.Box(upper=(1 - gap) / 20)
    if kind == "rows":
        again = A[:2] @ x * (1 + gap)
        return ps.L2() + ps.Box(A @ x, A @ x) @ A + ps.Box(again, again) @ A[:2]
    sums = scipy.sparse.vstack(
        [np.kron(np.eye(4), np.ones(5)), scipy.sparse.hstack([scipy.sparse.eye(5)] * 4)]
    )
    totals = np.r_[rng.dirichlet(np.ones(4)), rng.dirichlet(np.ones(5)) * (1 + gap)]
    return ps.Linear(x) + ps.Box(0) + ps.Box(totals, totals) @ sums


@pytest.mark.parametrize("gap", [2e-16, 1e-12, 1e-9, 1e-7, 1e-6, 1e-4])
@pytest.mark.parametrize("kind", ["bounds", "caps", "rows", "transport"])
def test_limits_that_clash_by_rounding_are_solved(kind, gap):
    exact, result = (ps.solve(clashing(kind, own, np.random.default_rng(0))) for own in (0, gap))
    assert result.status == ("solved" if gap < 1e-5 else "infeasible")
    if result.success:
        assert result.objective == pytest.approx(exact.objective, rel=1e-4)


def test_a_logarithm_has_no_greatest_value():
    problem = cp.Problem(cp.Maximize(cp.log(cp.Variable())))
    problem.solve(method="psplit")
    result = problem.solver_stats.extra_stats
    assert not result.success
    assert result.lower_bound is None


@pytest.mark.parametrize("seed", range(20))
def test_a_free_ray_beside_rows_of_zeros(seed):
    rng = np.random.default_rng(seed)
    a, slopes, rows = (1.0 * rng.integers(-2, 3, shape) for shape in (7, (5, 7), (5, 3, 7)))
    a[0], slopes[:, 0], rows[..., 0], rows[::2, 0] = 0, -1, 0, 0

    def problem(q, G):
        return ps.Quadratic(np.outer(a, a), q) + ps.Box(0) + ps.Box(upper=1) @ G

    assert ps.solve(problem(slopes[0], rows[0])).status == "unbounded"
    stack = ps.solve_batch(problem(ps.Each(slopes), ps.Each(rows)))
    assert [result.status for result in stack] == ["unbounded"] * 5


def test_a_ray_that_only_a_tilted_cone_would_have():
    problem = dcp_models.model(6655)
    own, _ = ps.cvxpy.translate(problem)
    assert ps.solve(own).status != "unbounded"


def test_a_stack_in_which_assets_are_restricted(rng):
    means, upper = rng.standard_normal((100, 15)), 1.0 * (rng.random((100, 15)) > 0.3)
    upper[1] = 0
    results = ps.solve_batch(
        ps.Quadratic(2 * np.eye(15), ps.Each(-means)) + ps.Box(0, ps.Each(upper))
    )
    assert results.success.all()
    assert_allclose(results.x, np.clip(means / 2, 0, upper), atol=1e-9)


@pytest.mark.parametrize("seed", [9, 16, 52, 146, 151, 290])
def test_tall_losses_on_a_full_set_of_dummies(seed):
    fit = tall_data.TallFit(seed)
    assert "dummies" in fit.recipe
    assert fit.grade(fit.solve()) == "solved"


def test_a_start_at_which_the_loss_overflows():
    counts = np.array([1.0, 2, 5])
    result = ps.solve(ps.Poisson(counts) @ np.triu(np.ones((3, 3))), x0=np.full(3, 1e5))
    assert result.success
    assert_allclose(np.cumsum(result.x[::-1])[::-1], np.log(counts), atol=1e-4)


@pytest.mark.parametrize("kind", ["gradient", "prox"])
def test_a_users_loss_on_nearly_dependent_columns(kind, rng):
    A = np.vander(np.linspace(1, 2, 60), 7)
    b = A @ rng.standard_normal(7) + rng.standard_normal(60)

    def value(v):
        return (v - b) @ (v - b) / 2

    own = (
        ps.Smooth(lambda v: v - b, value)
        if kind == "gradient"
        else ps.Prox(lambda t, rho: (t + rho * b) / (1 + rho), value)
    )
    result = ps.solve(own @ A)
    assert result.success
    assert result.objective == pytest.approx(np.linalg.lstsq(A, b, rcond=None)[1][0] / 2, rel=1e-4)
