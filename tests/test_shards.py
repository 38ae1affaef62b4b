"""Rows in Dask arrays, read by Dask's threads. `test_cluster.py` has real workers."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import psplit as ps

da = pytest.importorskip("dask.array")
cp = pytest.importorskip("cvxpy")

from psplit._cluster import duals, solve  # noqa: E402
from tests.sharded_fits import LOSSES, fit_data, in_chunks, penalties, traffic  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error:.*is gathered into")


@pytest.fixture(autouse=True)
def _no_rescue(monkeypatch):
    monkeypatch.setattr(solve, "MOST_RESCUED", 0)


def cut(array, shards=8):
    return da.from_array(
        array, (-(-array.shape[0] // shards), -1)[: array.ndim], name=False, asarray=False
    )


def assert_same(result, local, within=1e-4):
    assert result.success, result.message
    assert "a shard each" in result.plan
    assert abs(result.objective - local.objective) <= within * abs(local.objective)
    assert result.lower_bound <= local.objective + 1e-12 * abs(local.objective)


@pytest.fixture(scope="module")
def logistic():
    X, y = fit_data("logistic")
    return X, y, ps.solve(ps.Logistic(y) @ X + penalties(X), tol=1e-9)


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
@pytest.mark.parametrize("kind", LOSSES)
def test_each_loss_gets_the_local_answer_in_few_passes(kind, order):
    X, y = fit_data(kind, order=order)
    reads = []
    counted = cut(X).map_blocks(lambda chunk: reads.append(len(chunk)) or chunk, meta=X[:0])
    local = LOSSES[kind](y) @ X + penalties(X)
    result = ps.solve(LOSSES[kind](cut(y)) @ counted + penalties(X))
    assert_same(result, ps.solve(local, tol=1e-9))
    assert result.objective == pytest.approx(local(result.x), rel=1e-12)
    assert sum(reads) / len(X) == traffic(result)[0] <= 30
    assert ("backward" in result.plan) == (kind in ("quantile", "hinge"))
    loss, sparse, flat, box = result.duals
    assert type(loss) is np.ndarray
    assert np.abs(X.T @ loss + sparse + flat + box).max() <= 1e-3 * np.abs(X.T @ loss).max()
    # By Fenchel's equality, a dual is a subgradient where the prox returns to the point.
    a = X @ result.x
    assert np.abs(LOSSES[kind](y).prox(a + loss) - a).mean() <= 1e-3


@pytest.mark.parametrize("kind", ["logistic", "quantile"])
def test_the_answer_is_clarabels(kind):
    X, y = fit_data(kind, 1500, 10, "sorted")
    x = cp.Variable(10)
    r = y - X @ x
    loss = (
        cp.logistic(-cp.multiply(y, X @ x)) if kind == "logistic" else cp.maximum(0.8 * r, -0.2 * r)
    )
    optimum = cp.Problem(cp.Minimize(cp.sum(loss) + 5 * cp.norm1(x)), [X @ x <= 0.2]).solve(
        cp.CLARABEL
    )
    G = in_chunks(X, [700, 0, 1, 799])
    result = ps.solve(LOSSES[kind](y) @ G + ps.L1(5) + ps.Box(upper=0.2) @ G)
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert result.lower_bound <= optimum * (1 + 1e-8)
    assert (X @ result.x).max() <= 0.2 + 1e-6
    assert result.duals[2].min() >= 0 < result.duals[2].max()
    assert_allclose((X @ result.x)[result.duals[2] > 1e-6], 0.2, atol=1e-6)


def test_least_squares_needs_only_its_gram_matrix():
    X, y = fit_data("squares")
    result = ps.solve(ps.SquaredError(y) @ cut(X))
    assert_allclose(result.x, np.linalg.lstsq(X, y)[0], rtol=1e-8)
    assert traffic(result)[0] == 3  # the matrix, the proof, and the duals


@pytest.mark.parametrize("loss", [ps.SquaredError, ps.Quantile, lambda y: ps.Power(3, y)])
def test_a_perfect_fit_is_solved_and_a_high_level_is_no_excuse(loss, rng):
    X = np.column_stack([np.ones(2000), rng.standard_normal((2000, 3))])
    G, noise = in_chunks(X, [500] * 4), rng.standard_normal(2000)
    assert_allclose(ps.solve(loss(X.sum(axis=1)) @ G).x, 1, atol=1e-6)
    result = ps.solve(loss(1e7 + noise) @ G, warn=False, max_iter=100)
    optimum = ps.solve(loss(noise) @ X, tol=1e-9).objective
    assert result.objective == pytest.approx(optimum, rel=1e-4) or not result.success


def test_more_shards_take_no_more_passes(logistic):
    X, y, local = logistic
    few, many = (ps.solve(ps.Logistic(y) @ cut(X, count) + penalties(X)) for count in (4, 128))
    assert_same(many, local)
    assert traffic(many)[0] <= 2 * traffic(few)[0]


def test_a_round_moves_nothing_for_each_row():
    def bytes_of_rounds(rows):
        X, y = fit_data("logistic", rows)
        problem = ps.Logistic(y) @ cut(X) + penalties(X)
        return traffic(ps.solve(problem, tol=0, max_iter=6))[2] - 8 * rows  # the duals

    assert bytes_of_rounds(80_000) <= 1.5 * bytes_of_rounds(20_000) < 400_000


@pytest.mark.parametrize("method", ["ps1f", "ps2f"])
@pytest.mark.parametrize("select", [None, "greedy", "cyclic", "random"])
def test_published_steps_and_selection(logistic, method, select):
    X, y, local = logistic
    problem = ps.Logistic(y) @ cut(X) + penalties(X)
    result = ps.solve(
        problem, method=method, select=select, blocks_per_iteration=select and 2, history=True
    )
    assert_same(result, local)
    assert (np.diff(result.history.forward_evals).max() < 8) == bool(select)


def test_a_tight_tolerance_is_met_on_kinks():
    X, y = fit_data("quantile")
    local = ps.solve(ps.Quantile(y, 0.3) @ X, tol=1e-11)
    assert_same(ps.solve(ps.Quantile(y, 0.3) @ cut(X), tol=1e-10), local, 1e-8)


def test_a_linear_program_takes_only_the_rows_that_it_needs(rng):
    A, b, c = rng.standard_normal((40_000, 15)), 1 + rng.random(40_000), rng.standard_normal(15)
    result = ps.solve(ps.Linear(c) + ps.Box(upper=b) @ cut(A))
    optimum = linprog(c, A, b, bounds=(None, None)).fun
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert (A @ result.x - b).max() <= 1e-6
    assert_allclose(A.T @ result.duals[1], -c, atol=1e-6)
    assert traffic(result)[2] < A.nbytes / 4


def test_infeasible_rows_are_named_by_their_place_in_the_whole(rng):
    A, b = rng.standard_normal((40_000, 15)), np.full(40_000, 100.0)
    A[31_000], b[[7, 31_000]] = -A[7], -1
    result = ps.solve(ps.SquaredError() + ps.Box(upper=b) @ cut(A), warn=False)
    assert result.status == "infeasible"
    assert "Box @ G (term 1); in term 1, rows 7, 31000" in result.message
    assert np.flatnonzero(result.duals[1]).tolist() == [7, 31_000]


def test_a_program_with_no_least_value_is_unbounded(rng):
    A = np.abs(rng.standard_normal((40_000, 15)))
    result = ps.solve(ps.Linear(np.ones(15)) + ps.Box(upper=1) @ cut(A), warn=False)
    assert (result.status, result.lower_bound) == ("unbounded", None)


@pytest.mark.parametrize("form", ["csr", "csc", "float32", "integers", "columns"])
def test_chunks_of_any_kind(form, rng):
    X = np.round(3 * rng.standard_normal((20_000, 30))) * (rng.random((20_000, 30)) < 0.2)
    y = np.sign(X[:, 0] + rng.logistic(size=20_000))
    G = {
        "csr": lambda: cut(X).map_blocks(scipy.sparse.csr_array),
        "csc": lambda: cut(X).map_blocks(scipy.sparse.csc_matrix),
        "float32": lambda: cut(X.astype(np.float32)),
        "integers": lambda: cut(X.astype(np.int16)),
        "columns": lambda: da.from_array(X, (3000, 7)),
    }[form]()
    with warnings.catch_warnings(), pytest.MonkeyPatch.context() as patch:
        patch.setitem(da.core.config.config["array"], "chunk-size", "1MiB")
        assert_same(
            ps.solve(ps.Logistic(y) @ G + ps.L1(9)), ps.solve(ps.Logistic(y) @ X + ps.L1(9))
        )


def test_too_many_columns_for_a_gram_matrix(rng):
    X = scipy.sparse.random_array((20_000, 3000), density=0.005, format="csr", rng=rng)
    y = np.sign(
        X @ (5 * rng.standard_normal(3000) * (np.arange(3000) < 60)) + rng.logistic(size=20_000)
    )
    for penalty in (ps.L1(6), ps.ElasticNet(0, 3)):
        result, local = (ps.solve(ps.Logistic(y) @ G + penalty) for G in (cut(X), X))
        assert result.success
        assert result.objective == pytest.approx(local.objective, rel=1e-4)


def test_unknown_sizes_and_a_target_that_is_cut_differently():
    X, y = fit_data("logistic", 24_000)
    keep = (X[:, 0] > np.quantile(X[:, 0], 0.05)) & (np.arange(len(y)) // 3000 != 3)
    G, signs = cut(X)[cut(keep)], cut(y, 3)[cut(keep, 3)]
    result = ps.solve(ps.Logistic(signs) @ G + penalties(X))
    assert_same(result, ps.solve(ps.Logistic(y[keep]) @ X[keep] + penalties(X), tol=1e-9))
    assert np.isnan(G.shape[0])
    with pytest.raises(ValueError, match="the number of rows of G is 24000, but Logistic needs"):
        ps.Logistic(signs) @ cut(X)


def test_scaled_shifted_and_composed_terms(logistic):
    X, y, _ = logistic

    def problem(G):
        first = ps.linops.Selection(slice(30), 31)
        fit = 0.5 * (ps.Shifted(ps.Logistic(y, 1 + (y > 0)), 0.1 * y) @ G) @ first
        return fit + 0 * (ps.Hinge(y) @ G @ first) + ps.SquaredError(np.ones(31))

    assert_same(ps.solve(problem(cut(X))), ps.solve(problem(X), tol=1e-9))


def test_a_nan_is_an_error_that_names_its_rows(logistic):
    X, y, _ = logistic
    spoilt = X.copy()
    spoilt[[12_345, 12_350], 3] = np.nan, np.inf
    with pytest.raises(ValueError, match=r"\(term 1\): G must be finite.* in rows 12345, 12350$"):
        ps.solve(ps.L1() + ps.Logistic(y) @ cut(spoilt))
    everything = cut(np.arange(20_000)) >= 0
    with pytest.raises(ValueError, match=r"b must be finite, but holds NaN in row 12345$"):
        ps.solve(ps.Huber(cut(spoilt[:, 3])[everything]) @ cut(X))
    with pytest.raises(ValueError, match=r"only -1 and \+1.*rows \d+ to \d+"):
        ps.solve(ps.Logistic(cut(y + 1)[everything]) @ cut(X))


def test_a_long_vector_is_gathered_only_by_a_use_in_this_process():
    reads = []
    b = da.ones(600_000, chunks=200_000).map_blocks(
        lambda own: reads.append(1) or own, meta=np.ones(0)
    )
    terms = [ps.Huber(b), ps.Shifted(ps.L1(), b), ps.ElasticNet(b), 2 * ps.Box(upper=b)]
    assert "<600000 values>" in repr(terms[0])
    assert not reads
    assert [term(np.zeros(600_000)) for term in terms] == [300_000, 600_000, 0, 0]
    assert type(pickle.loads(pickle.dumps(ps.Quantile(b))).b) is type(ps.Huber(b).b) is np.ndarray
    assert_allclose(ps.solve(ps.SquaredError(b) + ps.ElasticNet(0.5 * b, 0)).x, 0.5)


def test_what_cannot_stay_is_gathered_with_a_warning(logistic):
    X, y, _ = logistic
    with pytest.warns(UserWarning, match="20000 x 30, is gathered into") as caught:
        result = ps.solve(ps.Shifted(ps.L2(), y) @ cut(X))
    assert caught[0].filename == __file__
    assert result.objective == pytest.approx(np.sqrt(np.linalg.lstsq(X, y)[1][0]), rel=1e-6)
    with pytest.warns(UserWarning, match="is gathered into"):
        assert pickle.loads(pickle.dumps(ps.Logistic(y) @ cut(X)))(result.x) > 0
    assert "shard" not in ps.solve(ps.Logistic(y[:500]) @ cut(X[:500])).plan


def test_a_solve_that_stalls_is_finished_in_this_process(monkeypatch, rng):
    X = np.column_stack([np.ones(3000), 1.7e9 + 60 * rng.random(3000)])
    problem = ps.SquaredError(0.1 * X[:, 1] - 1.7e8 + rng.standard_normal(3000)) @ in_chunks(
        X, [1000] * 3
    )
    assert ps.solve(problem, warn=False).status == "stalled"
    monkeypatch.setattr(solve, "MOST_RESCUED", X.nbytes)
    with pytest.warns(UserWarning, match="is gathered into"):
        assert ps.solve(problem).objective == pytest.approx(1500, rel=0.1)


def test_limits_callback_log_and_warm_start(logistic, capsys):
    X, y, local = logistic
    problem, seen = ps.Logistic(y) @ cut(X) + penalties(X), []
    whole = ps.Logistic(y) @ X + penalties(X)
    early = ps.solve(
        problem,
        callback=lambda info: seen.append((info.objective, whole(info.x))) or info.iteration == 2,
    )
    assert (early.status, early.iterations) == ("stopped", 2)
    assert_allclose(*np.transpose([*seen, (early.objective, whole(early.x))]))
    with pytest.warns(ps.ConvergenceWarning, match="max_iter"):
        assert ps.solve(problem, max_iter=2).objective == pytest.approx(early.objective)
    assert ps.solve(problem, time_limit=0, warn=False).status == "time_limit"
    cold = ps.solve(problem, verbose=True, history=True)
    assert len(capsys.readouterr().out.splitlines()) == cold.iterations + 5
    assert cold.history.rho.shape == (cold.iterations, 9)
    for start in ({"warm_start": cold}, {"warm_start": local}, {"x0": local.x}):
        assert_same(warm := ps.solve(problem, **start), local)
        assert traffic(warm)[0] == 3
    assert_same(ps.solve(problem, x0=np.full(30, 1e3)), local)
    assert pickle.loads(pickle.dumps(cold)).plan == cold.plan
    assert ps.solve(whole, warm_start=cold).success


def test_paths_stacks_and_workspaces_leave_the_rows_too(logistic):
    X, y, _ = logistic
    loss, weights, workspace = ps.Logistic(y) @ cut(X), np.array([50.0, 49, 48]), ps.Workspace()
    local = ps.solve_batch(ps.Logistic(y) @ X + ps.Each(weights) * ps.L1(), tol=1e-9)
    for results in (
        ps.solve_path(loss + ps.L1(weight) for weight in weights),
        ps.solve_path(loss + ps.Each(weights) * ps.L1()),
        [workspace.solve(loss + ps.L1(weight)) for weight in weights],
    ):
        for result, expected in zip(results, local, strict=True):
            assert_same(result, expected)
        assert traffic(results[2])[0] < traffic(results[0])[0]


def test_very_many_duals_stay_a_dask_array(logistic, monkeypatch):
    X, y, _ = logistic
    problem = ps.Hinge(y) @ cut(X) + penalties(X)
    gathered = ps.solve(problem).duals[0]
    monkeypatch.setattr(duals, "MOST_GATHERED", len(y))
    lazy = ps.solve(problem).duals[0]
    assert isinstance(lazy, da.Array)
    assert_allclose(lazy.compute(), gathered)


@pytest.mark.resources
def test_threads_hold_a_few_chunks_at_a_time():
    X = da.random.default_rng(0).standard_normal((200_000, 50), chunks=(4000, -1))
    problem = ps.SquaredError(np.ones(200_000)) @ X + ps.L1(100)
    tracemalloc.start()
    assert ps.solve(problem, threads=2).success
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.15 * X.nbytes


@pytest.mark.parametrize("sparse", [False, True])
def test_estimators_fit_in_place_and_predict_lazily(logistic, sparse):
    estimators = pytest.importorskip("psplit.estimators")
    X, y, _ = logistic
    G = cut(X).map_blocks(scipy.sparse.csr_array) if sparse else cut(X)
    labels, weights, groups = np.where(y > 0, "yes", "no"), 1 + (X[:, 0] > 0), np.arange(30) // 5
    targets = np.column_stack([y, X[:, 0]])
    for model, target in [
        (estimators.SparseGroupLogisticRegression(groups, 0.01, class_weight="balanced"), labels),
        (estimators.FusedLasso(0.01), y),
        (estimators.SparseGroupLasso(groups, 0.01), targets),
        (estimators.SparseGroupLassoCV(groups, alphas=3, cv=2), y),
        (estimators.SparseGroupLogisticRegressionCV(groups, Cs=2, cv=2), labels),
    ]:
        local = pickle.loads(pickle.dumps(model.fit(X, target, weights)))
        model.fit(G, cut(target, 3), weights)
        assert_allclose(model.coef_, local.coef_, atol=2e-4)
        assert_allclose(model.intercept_, local.intercept_, atol=2e-4)
        for name in ("predict", "predict_proba", "decision_function"):
            if hasattr(model, name):
                lazy, expected = getattr(model, name)(G), getattr(model, name)(X)
                assert (type(lazy), lazy.shape) == (da.Array, expected.shape)
                assert np.mean(lazy.compute() == expected) > 0.999 or np.allclose(lazy, expected)
        assert model.score(G, cut(target)) == pytest.approx(local.score(X, target), abs=1e-3)
