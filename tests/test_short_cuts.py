"""The reductions, beside one more term. Each answer is held to the solve without them."""

import numpy as np
import pytest

import psplit as ps

norm = np.linalg.norm
WITHOUT = ("working_set", "factorisation", "sketch")


def wide_lasso(rng):
    A = rng.standard_normal((120, 1500))
    b = A[:, :6] @ rng.uniform(1, 2, 6) + 0.1 * rng.standard_normal(120)
    return ps.SquaredError(b) @ A + ps.L1(0.1 * abs(A.T @ b).max())


def sparse_portfolio(rng):
    F = 0.03 * rng.standard_normal((600, 10))
    risk = F @ F.T + np.diag(rng.uniform(0.01, 0.05, 600))
    return ps.Quadratic(risk, -0.01 * rng.standard_normal(600)) + ps.Simplex()


def tall_logistic(rng):
    A = np.cumsum(rng.standard_normal((20_000, 20)), axis=1) / 3
    y = np.sign(A @ rng.standard_normal(20) + rng.standard_normal(len(A)))
    return ps.Logistic(y) @ A + ps.SquaredError()


def dense_quadratic(rng):
    F = rng.standard_normal((800, 100)) / 10
    return ps.Quadratic(F @ F.T + 0.1 * np.eye(800), rng.standard_normal(800))


BINDING = {
    "rows": lambda rng, x, f: (
        ps.Box(upper=(C := rng.standard_normal((5, x.size))) @ x - 0.1 * norm(x)) @ C
    ),
    "ball": lambda rng, x, f: ps.L2Ball(0.9 * norm(x)),
    "turnover": lambda rng, x, f: ps.Shifted(
        ps.L1Ball(0.05 * abs(x).sum()), np.roll(x, 1) / 9 + x * 8 / 9
    ),
    "norm": lambda rng, x, f: ps.L2(0.05 * f / norm(x)),
    "largest": lambda rng, x, f: ps.LInf(0.05 * f / abs(x).max()),
}


@pytest.mark.parametrize("change", BINDING)
@pytest.mark.parametrize(
    ("base", "part"),
    [
        (wide_lasso, "working_set"),
        (sparse_portfolio, "working_set"),
        (tall_logistic, "gram_matrix"),
    ],
)
def test_a_short_cut_survives_a_term_that_binds(base, part, change, rng):
    problem = base(rng)
    first = ps.solve(problem)
    problem += BINDING[change](rng, first.x, abs(first.objective))
    result, plain = ps.solve(problem), ps.solve(problem, disable=WITHOUT, tol=1e-7)
    assert part in result.plan
    assert part not in plain.plan
    assert result.objective > first.objective
    assert result.objective == pytest.approx(plain.objective, rel=1e-4)
    assert result.lower_bound <= plain.objective + 1e-6 * abs(plain.objective)


def test_the_quantised_copy_serves_beside_rows(rng):
    problem = dense_quadratic(rng) + ps.Box(-1, 1) + ps.Box(1) @ rng.standard_normal((5, 800))
    result = ps.solve(problem, disable="polish")
    assert "Douglas-Rachford" in result.plan
    assert "sketch" in result.plan
    assert result.objective == pytest.approx(ps.solve(problem, disable="sketch").objective, 1e-4)


@pytest.mark.parametrize("base", [wide_lasso, tall_logistic, dense_quadratic])
def test_constraints_that_never_bind_change_no_step(base, rng):
    problem = base(rng)
    first = ps.solve(problem)
    C, far = rng.standard_normal((3, first.x.size)), 100 * norm(first.x)
    result = ps.solve(problem + ps.L2Ball(far) + ps.Box(-far, far) @ C)
    assert result.iterations <= 1.2 * first.iterations + 2
    assert result.objective == pytest.approx(first.objective, rel=1e-4)
    assert not np.concatenate(result.duals[-2:]).any()


def test_a_clash_beside_a_working_set_is_found(rng):
    row = np.ones((1, 1500))
    problem = wide_lasso(rng) + ps.L1Ball(1) + ps.Box(2) @ np.vstack([row, 2 * row, 3 * row])
    assert ps.solve(problem, warn=False).status == "infeasible"


def test_a_ball_that_holds_a_fit_with_no_minimiser_is_brought_back(rng):
    A = rng.standard_normal((20_000, 20))
    result = ps.solve(ps.Logistic(np.sign(A[:, 0])) @ A + ps.L2Ball(30))
    assert result.success
    assert norm(result.x) == pytest.approx(30, rel=1e-4)
