"""Options, results, limits, warm starts, callbacks and the log."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psplit as ps
from bench import workloads

METHODS = ["auto", "ps1f", "ps2f", "ada3op", "cp-bt", "tseng-pd", "frb-pd"]


@pytest.fixture
def lasso(rng):
    A, b = rng.standard_normal((40, 30)) / 6, rng.standard_normal(40)
    return ps.SquaredError(b) @ A + ps.L1(0.3) + ps.L2Ball(1.5)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_the_portfolio(method):
    model = workloads.Portfolio.random(60, 1.3)
    for problem in (model.problem(), model.blocks()):
        result = ps.solve(problem, method=method, tol=1e-8)
        assert model.certify(ps.solve(model.problem()).x).error(result.x) < 1e-5
        assert result.success


@pytest.mark.parametrize("method", METHODS)
def test_every_method_solves_sparse_group_regression(method):
    cp = pytest.importorskip("cvxpy")
    model = workloads.SparseGroup.synthetic(0.3, (30, 60), 8)
    x = cp.Variable(61)
    penalty = cp.norm1(x[1:]) + sum(cp.norm(x[model.groups == g]) for g in range(8))
    loss = cp.sum(cp.logistic(-cp.multiply(model.y, model.A @ x)))
    optimum = cp.Problem(cp.Minimize(loss + 0.3 * penalty)).solve(cp.CLARABEL)
    result = ps.solve(model.problem(), method=method)
    assert model.objective(result.x) == pytest.approx(optimum, rel=1e-5)
    assert result.objective == pytest.approx(model.objective(result.x), rel=1e-12)


@pytest.mark.parametrize("method", [m for m in METHODS if m != "ada3op"])
def test_terms_behind_maps(method, rng):
    b, D = rng.standard_normal(20), workloads.differences(20)
    result = ps.solve(ps.SquaredError(b) + ps.L1(0.5) @ D, method=method, tol=1e-8)
    assert_allclose(result.x - b + D.T @ result.duals[1], 0, atol=1e-6)
    assert np.abs(result.duals[1]).max() <= 0.5 + 1e-9
    assert result.duals[1] @ (D @ result.x) == pytest.approx(0.5 * np.abs(D @ result.x).sum(), 1e-5)


@pytest.mark.parametrize(
    ("method", "extra", "message"),
    [
        ("ada3op", ps.L1() @ np.ones((2, 3)), "behind a linear map"),
        ("ada3op", ps.L2Ball() + ps.Simplex(), "at most two"),
        ("ada3op", ps.Monotone(np.eye(3)), "Monotone"),
        ("cp-bt", ps.Monotone(np.eye(3)), "Monotone"),
    ],
)
def test_a_method_refuses_what_it_cannot_take(method, extra, message):
    with pytest.raises(ValueError, match=f"{method}.*{message}"):
        ps.solve(ps.SquaredError([1, 2, 3]) + ps.L1() + extra, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_warm_start_saves_iterations(method, lasso):
    cold = ps.solve(lasso, method=method, tol=1e-8)
    warm = ps.solve(lasso, method=method, warm_start=cold)
    assert warm.iterations <= cold.iterations / 2
    assert warm.objective == pytest.approx(cold.objective, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_state_of_another_problem_is_harmless(method, lasso, rng):
    other = ps.SquaredError(np.ones(30)) + ps.L1() @ rng.standard_normal((7, 30)) + ps.Box(0)
    result = ps.solve(lasso, method=method, warm_start=ps.solve(other, method="ps1f"))
    assert result.objective == pytest.approx(ps.solve(lasso).objective, rel=1e-4)
    with pytest.raises(ValueError, match="warm_start has length 2"):
        ps.solve(lasso, method=method, warm_start=ps.solve(ps.SquaredError([1, 2])))


@pytest.mark.parametrize("method", METHODS)
def test_limits(method, lasso):
    with pytest.warns(ps.ConvergenceWarning, match="max_iter") as caught:
        result = ps.solve(lasso, method=method, max_iter=2)
    assert (result.status, result.success, result.iterations) == ("max_iter", False, 2)
    assert caught[0].filename == __file__
    with pytest.warns(ps.ConvergenceWarning, match="time_limit"):
        assert ps.solve(lasso, method=method, time_limit=0).status is ps.Status.time_limit
    assert ps.solve(lasso, method=method, tol=0, max_iter=300).iterations == 300


@pytest.mark.parametrize("method", METHODS)
def test_callback_and_history(method, lasso):
    seen = []
    result = ps.solve(
        lasso, method=method, history=True, callback=lambda i: seen.append(i) or i.iteration == 4
    )
    assert (result.status, result.iterations) == ("stopped", 4)
    assert [info.iteration for info in seen] == list(result.history.iteration) == [1, 2, 3, 4]
    assert_allclose([info.objective for info in seen], result.history.objective)
    assert_allclose([info.dual_residual for info in seen], result.history.dual_residual)
    assert not np.array_equal(seen[0].x, seen[-1].x)


def test_watching_changes_nothing(lasso, capsys):
    quiet = ps.solve(lasso)
    watched = ps.solve(lasso, verbose=True, history=True, callback=lambda info: None)
    assert_array_equal(watched.x, quiet.x)
    assert quiet.history is None
    log = capsys.readouterr().out
    assert all(word in log for word in ("30 variables", "L2Ball", "primal", "solved in"))


def test_plan_and_duals_are_in_the_users_terms():
    model = workloads.Portfolio.random(30, 1.5)
    result = ps.solve(model.problem())
    assert "fused prox of Simplex (term 1) + Halfspace (term 2)" in result.plan
    assert_allclose(result.duals[0], 2 * model.Q @ result.x, atol=1e-8)
    assert_allclose(sum(result.duals), 0, atol=1e-6)
    assert_allclose(result.duals[2] / model.m, result.duals[2][0] / model.m[0])


def test_plan_counts_each_iteration_by_name(lasso):
    def counts(problem, **options):
        result = ps.solve(problem, **options)
        line = re.search("iterations: (.*)", result.plan)[1]
        found = {name: int(k) for name, k in re.findall(r"(\w[\w -]*) \((\d+)\)", line)}
        assert sum(found.values()) == result.iterations
        return set(found)

    X, y = workloads.hinge_data(120, 30)
    assert counts(lasso, method="ps1f") == {"projective splitting"}
    assert counts(lasso, method="cp-bt") == {"Chambolle-Pock"}
    assert counts(lasso, disable="polish") == {"Douglas-Rachford"}
    assert counts(ps.SquaredError(y) @ X + ps.L1(), disable="polish") == {"forward-backward"}
    assert "interior point" in counts(ps.Hinge(y) @ X + ps.L1())


def test_algebra():
    problem = (ps.SquaredError([1, 2]) + ps.L1() + 3) @ np.array([[1.0], [2.0]]) / 2
    assert problem([2.0]) == (2.5 + 6 + 3) / 2
    assert ps.solve(sum([ps.SquaredError([1.0]), ps.SquaredError([3.0]), 4])).objective == 5
    assert_allclose(ps.solve(ps.SquaredError([-1, 2]) + 0 * ps.L1() + 0 * ps.Box(0)).x, [0, 2])
    assert ps.solve(ps.Smooth(lambda v: v - 1), x0=[0.0]).objective is None


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_iters": 5}, TypeError, "did you mean 'max_iter'"),
        ({"warmstart": None}, TypeError, "did you mean 'warm_start'"),
        ({"method": "ps1"}, ValueError, "did you mean 'ps1f'"),
        ({"disable": ["polishing"]}, ValueError, "did you mean 'polish'"),
        ({"tol": -1}, ValueError, "tol"),
        ({"tol": np.nan}, ValueError, "tol"),
        ({"max_iter": 2.5}, TypeError, "max_iter"),
        ({"threads": 0}, ValueError, "threads"),
        ({"gamma": 0}, ValueError, "gamma"),
        ({"relaxation": 2}, ValueError, "relaxation"),
        ({"callback": 3}, TypeError, "callback"),
        ({"x0": [1, 2]}, ValueError, "x0 has length 2"),
        ({"x0": [np.inf] * 30}, ValueError, "x0 must be finite"),
        ({"warm_start": np.zeros(30)}, TypeError, "use x0"),
    ],
)
def test_bad_options(options, error, message, lasso):
    with pytest.raises(error, match=message):
        ps.solve(lasso, **options)


def test_bad_problems():
    with pytest.raises(ValueError, match="pass x0"):
        ps.solve(ps.L1() + ps.Simplex())
    with pytest.raises(ValueError, match=r"L1 \(term 1\) needs a variable of length 3"):
        ps.solve(ps.SquaredError([1, 2]) + ps.L1([1, 2, 3]))
    with pytest.raises(ValueError, match="rows of G is 3"):
        ps.SquaredError([1, 2]) @ np.ones((3, 2))
    with pytest.raises(ValueError, match="out of range"):
        ps.solve(ps.SquaredError([1, 2]) + ps.GroupL2([[0, 5]]))
    with pytest.raises(TypeError, match="sum of terms"):
        ps.solve(np.eye(2))


def test_the_plan_names_options_that_went_unused():
    problem = ps.SquaredError([1.0, 2.0]) + ps.L1(0.5)
    assert "not used" not in ps.solve(problem, tol=1e-7).plan
    assert "options not used: gamma, delta" in ps.solve(problem, gamma=2, delta=0.5).plan
    assert "not used" not in ps.solve(problem, method="ps1f", gamma=2, delta=0.5).plan
    assert (
        "options not used: relaxation"
        in ps.solve_batch([problem], method="cp-bt", relaxation=1.2)[0].plan
    )


def test_a_solve_can_be_told_not_to_warn():
    assert ps.solve(ps.Simplex() + ps.Box([0.9, 0.9]), warn=False).status == "infeasible"


@pytest.mark.parametrize("method", ["ps1f", "ps2f", "ada3op"])
def test_a_delta_near_one_reaches_a_short_step(method):
    block = ps.Block(prox=ps.Box(0, 1), smooth=1e3 * ps.SquaredError([0.5, 2.0]), rho=1.0)
    result = ps.solve([block], method=method, delta=0.99)
    assert result.success
    assert result.x == pytest.approx([0.5, 1], abs=1e-3)


def shards_of_a_fit():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((800, 20)) / 10
    y = np.sign(X @ rng.standard_normal(20) + 0.3 * rng.logistic(size=800))
    order = np.argsort(y)
    losses = [ps.Logistic(y[rows]) @ X[rows] for rows in np.split(order, 8)]
    return sum(losses) + ps.L1(1.0) + ps.Box(-1, 1) @ np.eye(20)[:5]


@pytest.mark.parametrize("method", ["ps1f", "ps2f"])
@pytest.mark.parametrize("select", ["greedy", "cyclic", "random"])
def test_selected_blocks_reach_the_answer(method, select):
    problem = shards_of_a_fit()
    result = ps.solve(problem, method=method, select=select, blocks_per_iteration=2)
    assert result.success
    assert result.objective == pytest.approx(ps.solve(problem).objective, rel=1e-6)
    assert result.plan.count("block ") == 10
    assert "not used" not in result.plan


@pytest.mark.parametrize("select", ["greedy", "cyclic", "random"])
def test_only_the_selected_blocks_step_and_none_waits_for_ever(select):
    stepped = []

    def block(k):
        def prox(t, rho):
            stepped[-1].append(k)
            return (t + rho * 10.0**k) / (1 + rho)

        return ps.Block(ps.Prox(prox))

    stepped.append([])
    blocks = [*map(block, range(6)), ps.Block(ps.L1())]
    options = {"select": select, "blocks_per_iteration": 2, "tol": 0, "max_iter": 60}
    ps.solve(blocks, x0=[0.0], method="ps1f", callback=lambda _: stepped.append([]), **options)
    turns = stepped[1:59]
    assert {len(turn) for turn in turns} == {2}
    for first in range(len(turns) - 12):
        assert {k for turn in turns[first : first + 12] for k in turn} == set(range(6))
    assert (turns[:3] * 3 == turns[:9]) == (select == "cyclic")


def test_selection_is_checked_and_auto_says_that_it_has_none():
    with pytest.raises(ValueError, match="did you mean 'greedy'"):
        ps.solve(shards_of_a_fit(), method="ps1f", select="gredy")
    with pytest.raises(ValueError, match="blocks_per_iteration must be at least 1"):
        ps.solve(shards_of_a_fit(), method="ps1f", blocks_per_iteration=0)
    assert "options not used: select" in ps.solve(shards_of_a_fit(), select="greedy").plan
