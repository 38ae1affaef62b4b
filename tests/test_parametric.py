"""Solving again: each answer is that of `solve`, for less."""

import concurrent.futures
import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import psplit as ps
from tests.test_derivatives import CATALOGUE, as_function
from tests.test_stacks import A, B, K, M, N


def capped(mean, cap):
    return ps.Quadratic(A.T @ A, -mean) + ps.Simplex() + ps.Box(0, cap)


@pytest.mark.parametrize("name", CATALOGUE)
def test_each_answer_is_that_of_solve(name):
    arrays, function = as_function(CATALOGUE[name])
    model = ps.Parametric(function)
    for k in range(K):
        values = [own[k] for own in arrays]
        again, cold = model.solve(*values, tol=1e-8), ps.solve(function(*values), tol=1e-8)
        assert_allclose(again.x, cold.x, atol=1e-3)
        assert again.objective == (
            cold.objective and pytest.approx(cold.objective, rel=1e-5, abs=1e-9)
        )
        assert [y.shape for y in again.duals] == [y.shape for y in cold.duals]


def test_the_function_is_called_once_for_each_shape():
    shapes = []
    model = ps.Parametric(
        lambda b: shapes.append(b.shape) or ps.SquaredError(b) + ps.Hyperplane(np.ones(len(b)), 1)
    )
    for b in (B[0], B[1], ps.Each(B), B[2], B[0, :4]):
        assert_allclose(model.solve(b).x.sum(-1), 1)
    assert shapes == [(N,), (4,)]


def test_a_plan_is_made_once(rng, monkeypatch):
    rows = sum(ps.Halfspace(a, 1.0) for a in rng.standard_normal((20, N)))
    model = ps.Parametric(lambda b: ps.SquaredError(b) + rows)
    known = ps.solve(ps.SquaredError(3 * B[1]) + rows)
    model.solve(B[0])
    monkeypatch.setattr("psplit._planning.plan._expand_terms", None)
    assert_allclose(model.solve(3 * B[1]).duals[5], known.duals[5], atol=1e-6)


@pytest.mark.parametrize("loss", [ps.SquaredError, ps.AbsoluteError, ps.Huber])
def test_a_small_change_takes_few_steps(loss, rng):
    X = rng.standard_normal((20_000, 30))
    b = X @ rng.standard_normal(30) + rng.standard_normal(20_000)
    model = ps.Parametric(lambda b: loss(b) @ X + ps.Box(-1, 1))
    cold, moved = model.solve(b), b * (1 + 1e-4 * rng.standard_normal(b.size))
    again = model.solve(moved)
    assert again.iterations <= cold.iterations / 2
    assert again.objective == pytest.approx(ps.solve(loss(moved) @ X + ps.Box(-1, 1)).objective)


def test_values_may_change_the_structure():
    def function(lower, upper, factor, power):
        fit = ps.SquaredError(M[0, :, 0]) @ A + factor * ps.Power(power, B[0])
        return fit + ps.Box(lower, upper) + ps.Box(lower, upper) @ A[:3]

    model = ps.Parametric(function)
    for values in [
        (0, 0.1, 1, 1.5),
        (0, np.inf, 1, 1),
        (-np.inf, np.inf, 0, 2),
        (0, 0, 1, 3),
        (-1, 1, 2, 2),
    ]:
        assert_allclose(model.solve(*values).x, ps.solve(function(*values)).x, atol=1e-4)


def test_new_values_are_checked_and_a_failure_leaves_no_trace():
    model = ps.Parametric(capped)
    good = model.solve(B[0], 0.3)
    with pytest.raises(ValueError, match="Quadratic: q must be finite"):
        model.solve(B[0] * np.nan, 0.3)
    with pytest.raises(ValueError, match="lower is above upper"):
        model.solve(B[0], -1)
    with pytest.warns(ps.ConvergenceWarning, match="infeasible"):
        model.solve(B[0], 0.01)
    assert_allclose(model.solve(B[0], 0.3).x, good.x, atol=1e-9)
    with pytest.raises(ValueError, match="the matrix G must be finite"):
        ps.Parametric(lambda G: ps.L2() @ G).solve(A * np.nan)


@pytest.mark.parametrize("shape", [(12, N), (40_000, 40)])
def test_an_array_may_be_refilled_in_place(shape, rng):
    G, b = rng.standard_normal(shape), rng.standard_normal(shape[0])
    model = ps.Parametric(lambda G: ps.SquaredError(b) @ G + ps.Box(0, 1))
    first, g = model.solve(G), rng.standard_normal(shape[1])
    gradient = model.vjp(model.solve(G), g)[0]
    G[:] = rng.standard_normal(shape)
    assert_allclose(model.solve(G).x, ps.solve(ps.SquaredError(b) @ G + ps.Box(0, 1)).x, atol=1e-8)
    assert_allclose(model.vjp(first, g)[0], gradient, atol=1e-10)


def test_an_argument_that_is_no_array_is_passed_as_it_is():
    model = ps.Parametric(lambda G, b, link: ps.Poisson(b, link=link) @ G + ps.SquaredError(1.0))
    for G in (scipy.sparse.csr_array(abs(A)), scipy.sparse.csr_array(abs(M[0]))):
        result = model.solve(G, np.ones(12), "log")
        known = ps.solve(ps.Poisson(np.ones(12)) @ G + ps.SquaredError(1.0))
        assert_allclose(result.x, known.x, atol=1e-5)
    assert [own is None for own in model.vjp(result, B[0])] == [True, False, True]


def test_labels(rng):
    pd = pytest.importorskip("pandas")
    assets, accounts = pd.Index(list("abcdefghi")), pd.Index(list("uvwxyz"))
    S, order = pd.DataFrame(A.T @ A, assets, assets), rng.permutation(N)
    means, caps = pd.DataFrame(B, accounts, assets), pd.Series(np.linspace(0.2, 0.5, K), accounts)
    model = ps.Parametric(lambda mean, cap: ps.Quadratic(S, -mean) + ps.Simplex() + ps.Box(0, cap))
    plain, g = ps.Parametric(capped), pd.Series(B[1], assets)
    known = plain.vjp(stack := plain.solve(ps.Each(B), ps.Each(caps.to_numpy())), B[1])
    batch = model.solve(ps.Each(means.iloc[:, order]), ps.Each(caps[::-1]))
    d_means, d_caps = model.vjp(batch, g[::-1])
    assert_allclose(batch.x.loc[accounts, assets], stack.x, atol=1e-9)
    assert_allclose(d_means.loc[accounts, assets], known[0], atol=1e-9)
    assert_allclose(d_caps[accounts], known[1], atol=1e-9)
    one = model.solve(means.iloc[0, order], caps.iloc[0])
    assert_allclose(model.vjp(one, g)[0][assets], known[0][0], atol=1e-9)
    assert_allclose(model.jvp(one, g[::-1], None), plain.jvp(stack, B[1], None)[0], atol=1e-9)


def test_what_a_function_may_not_do():
    for function, message in [
        (lambda b: ps.SquaredError(np.asarray(b)), "not known yet"),
        (lambda b: ps.SquaredError(b) + ps.L1(ps.Each([1, 2])), "make none in the function"),
        (lambda b: [ps.Block(smooth=ps.SquaredError(b))], "not Blocks"),
        (lambda b: ps.SquaredError(np.exp(b)), "may only be indexed"),
        (lambda b: ps.SquaredError(A @ b), "may only be indexed"),
        (lambda b: ps.SquaredError(b**2), "may only be indexed"),
        (lambda b: ps.L1(b > 0), "may only be indexed"),
        (lambda b: None, "must be a sum of terms"),
    ]:
        with pytest.raises(TypeError, match=message):
            ps.Parametric(function).solve(B[0])
    with pytest.raises(TypeError, match="unknown option 'cap'"):
        ps.Parametric(capped).solve(B[0], cap=0.3)
    with pytest.raises(ValueError, match="cap has 2 problems, but mean has 6"):
        ps.Parametric(capped).solve(ps.Each(B), ps.Each([0.3, 0.4]))


def test_a_model_and_its_results_pickle():
    model = ps.Parametric(capped)
    for result in (model.solve(B[0], 0.3), model.solve(ps.Each(B), 0.3)):
        assert_array_equal(pickle.loads(pickle.dumps(result)).x, result.x)
    assert_allclose(pickle.loads(pickle.dumps(model)).solve(B[0], 0.3).x, result.x[0], atol=1e-9)


def test_threads_may_share_a_model(rng):
    model, means = ps.Parametric(capped), rng.standard_normal((200, N))
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda mean: model.solve(mean, 0.3).x, means))
        elsewhere = model.solve(ps.Each(means), 0.3, executor=pool)
    stack = model.solve(ps.Each(means), 0.3)
    assert_allclose(found, stack.x, atol=1e-8)
    assert_allclose(model.vjp(elsewhere, B[0])[0], model.vjp(stack, B[0])[0], atol=1e-8)


def test_a_workspace_takes_any_problem_next():
    workspace = ps.Workspace()
    for problem in (capped(B[0], 0.3), ps.Huber(B[0, :4]) + ps.L2(), capped(B[1], 0.2) + ps.L1()):
        assert_allclose(workspace.solve(problem).x, ps.solve(problem).x, atol=1e-5)
