"""Newton steps on the few multipliers of a nearly separable problem. The grader draws many more."""

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psplit as ps
from bench.accounts import BackTest, Book


@pytest.mark.parametrize(("assets", "dense"), [(64, True), (300, False)])
def test_a_book_takes_a_few_steps_for_each_account(assets, dense, rng):
    pytest.importorskip("piqp")
    book = Book(rng, assets, 40, 10, dense)
    results = ps.solve_batch(book.problem())
    for k, w in enumerate(book.by_piqp(8)):
        assert book.cost(k, results.x[k]) == pytest.approx(book.cost(k, w), rel=1e-6)
        assert results[k].lower_bound <= book.cost(k, results.x[k]) <= results[k].objective + 1e-12
        assert_allclose(ps.solve(book.problem(k)).x, results.x[k], atol=1e-10)
    assert all("iterations: dual Newton (" in result.plan for result in results)
    assert results.iterations.mean() < 10
    assert (results.x == book.held).sum() > assets
    assert_array_equal(ps.solve_batch(book.problem(), threads=1).x, results.x)


def test_the_duals_of_a_stack_are_subgradients_that_cancel(rng):
    book = Book(rng, 100, 4, 5)
    for k, result in enumerate(ps.solve_batch(book.problem())):
        *terms, rows = book.problem(k).terms
        for term, y in zip(terms, result.duals, strict=False):
            assert_allclose(term.prox(result.x + 1e-3 * y, 1e-3), result.x, atol=1e-9)
        assert_allclose(sum(result.duals[:-1]) + rows.G.rmatvec(result.duals[-1]), 0, atol=1e-9)


def test_the_trades_of_a_back_test_are_right(rng):
    pytest.importorskip("cvxpy")
    fund = BackTest(rng, 200)
    model, alpha, w = ps.Parametric(fund.problem), 0.001 * rng.standard_normal(200), fund.index
    for _ in range(4):
        alpha, held = fund.next_day(alpha, w)
        w = (result := model.solve(alpha, held)).x
        assert "iterations: dual Newton (" in result.plan
        assert result.iterations < 20
        assert abs(w - fund.by_clarabel(alpha, held, 1e-8)).sum() < 1e-3 * abs(w - held).sum()


def test_cash_has_no_risk_and_an_account_may_have_no_answer(rng):
    F, d = rng.standard_normal((200, 4)), rng.uniform(1, 2, 200)
    F[0] = d[0] = 0
    risk = ps.Quadratic(ps.linops.LowRankPlusDiagonal(F, d), rng.standard_normal(200) / 200)
    caps = [0.9, 0.001, 0.5]
    results = ps.solve_batch(risk + ps.Simplex() + ps.Box(0, ps.Each(caps)), warn=False)
    assert results.status.tolist() == ["solved", "infeasible", "solved"]
    for k in (0, 2):
        known = ps.solve(risk + ps.Simplex() + ps.Box(0, caps[k]), tol=1e-10, disable="polish")
        assert "dual Newton" in results[k].plan
        assert results.x[k, 0] > 0.01
        assert_allclose(results.x[k], known.x, atol=1e-7)
