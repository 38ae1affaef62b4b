"""Many small terms are planned as one, and read back as many."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

import psplit as ps
from psplit._maps.rows import SparseRows, join
from psplit.linops import Selection

N, K = 12, 10


def signs(rng, m):
    return rng.choice([-1.0, 1.0], m)


TERMS = {
    "Halfspace": lambda rng, m: ps.Halfspace(rng.normal(size=m), rng.uniform(0.5, 1)),
    "Box": lambda rng, m: ps.Box(-rng.uniform(0.5, 1, m), 0.7),
    "L1": lambda rng, m: ps.L1(rng.uniform(0, 0.3, m)),
    "AbsoluteError": lambda rng, m: ps.AbsoluteError(rng.normal(size=m), 0.3),
    "Quantile": lambda rng, m: ps.Quantile(rng.normal(size=m), rng.uniform()),
    "Hinge": lambda rng, m: ps.Hinge(signs(rng, m), 0.3),
    "SquaredHinge": lambda rng, m: ps.SquaredHinge(signs(rng, m)),
    "SquaredError": lambda rng, m: ps.SquaredError(rng.normal(), rng.uniform(0, 1, m)),
    "Huber": lambda rng, m: ps.Huber(rng.normal(size=m), 0.5),
    "Logistic": lambda rng, m: ps.Logistic(signs(rng, m)),
    "Poisson": lambda rng, m: ps.Poisson(rng.uniform(0, 3, m)),
    "Tweedie": lambda rng, m: ps.Tweedie(rng.uniform(0, 3, m), 1.5),
    "Power": lambda rng, m: ps.Power(3, rng.normal(size=m)),
    "ElasticNet": lambda rng, m: ps.ElasticNet(0.1, rng.uniform(0, 1, m)),
    "L2": lambda rng, m: ps.L2(rng.uniform(0, 1)),
    "GroupL2": lambda rng, m: ps.GroupL2([[0], [m - 1]], rng.uniform(0, 1, 2)),
    "Linear": lambda rng, m: ps.Linear(rng.normal(size=m)),
}


def mixed(rng, k):
    picks = Selection(rng.integers(N, size=4), N)
    return [
        rng.normal(size=(2, N)).astype(np.float32),
        sp.random(3, N, 0.3, format="csc", random_state=k),
        rng.normal(size=(2, 4)) @ picks,
        ps.linops.Diagonal(rng.normal(size=4)) @ picks,
    ][k % 4]


MAPS = {
    "dense": lambda rng, k: rng.normal(size=(2 + k % 2, N)),
    "mixed": mixed,
    "selections": lambda rng, k: Selection(rng.integers(N, size=3), N),
    "none": lambda rng, k: None,
}


def check_optimal(result, parts):
    """The duals cancel, and each is a subgradient of its own term."""
    assert result.success
    total = np.zeros(result.x.size)
    for (term, G), y in zip(parts, result.duals, strict=True):
        v = result.x if G is None else G @ result.x
        assert y.shape == v.shape
        np.testing.assert_allclose(term.prox(v + y), v, atol=1e-4)
        total += y if G is None else G.T @ y
    np.testing.assert_allclose(total, 0, atol=1e-4)


def total_of(parts):
    return sum(term if G is None else term @ G for term, G in parts)


@pytest.mark.parametrize("maps", MAPS)
@pytest.mark.parametrize("name", TERMS)
def test_merged_terms_meet_their_own_optimality_conditions(name, maps):
    rng = np.random.default_rng(0)
    parts = [(ps.SquaredError(3 * rng.normal(size=N)), None)]
    for k in range(2 * K):
        G = MAPS[maps](rng, k)
        m = N if G is None else G.shape[0]
        term = TERMS[name](rng, m)
        term = ps.Shifted(term, 0.02 * rng.normal(size=m)) if k % 3 == 1 else term
        parts.append((rng.uniform(0.5, 2) * term if k % 2 else term, G))
    result = ps.solve(total_of(parts), tol=1e-9)
    assert "merged" in result.plan or (name, maps) == ("Box", "none")
    check_optimal(result, parts)
    if name not in ("Box", "Halfspace"):
        assert result.objective == pytest.approx(total_of(parts)(result.x))


@pytest.mark.parametrize("name", ["Box", "L1", "L2", "Huber"])
def test_a_partition_of_the_variable_needs_no_map(name):
    rng = np.random.default_rng(1)
    groups = rng.permutation(3 * K).reshape(K, 3)
    parts = [(TERMS[name](rng, 3), Selection(g, 3 * K)) for g in groups]
    parts += [(ps.SquaredError(rng.normal(size=3 * K)), None), (ps.Box(0), None)]
    result = ps.solve(total_of(parts), tol=1e-9)
    assert "merged" in result.plan
    assert "block 1" not in result.plan
    check_optimal(result, parts)


def test_the_parts_of_a_separable_sum_are_merged():
    rng = np.random.default_rng(2)
    parts = [([k, k + 1], ps.L2(0.3) + ps.Halfspace([1, -2], 0.1)) for k in range(K)]
    problem = ps.SquaredError(rng.normal(size=N)) + ps.SeparableSum(parts)
    result = ps.solve(problem, tol=1e-9)
    assert result.plan.count("10 merged parts of SeparableSum (term 1)") == 2
    np.testing.assert_allclose(
        result.x, ps.solve(problem, tol=1e-9, disable=["fusion"]).x, atol=1e-4
    )
    np.testing.assert_allclose(sum(result.duals), 0, atol=1e-5)


def limits(seed=3, m=40):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(m, N)), rng.uniform(0.1, 1, m), ps.SquaredError(3 * rng.normal(size=N))


def rows(A, b):
    return sum(ps.Halfspace(a, t) for a, t in zip(A, b, strict=True))


@pytest.mark.parametrize("decades", [0, 8])
def test_rows_match_one_box_whatever_their_scales(decades):
    A, b, loss = limits()
    scales = np.logspace(-decades, decades, len(b))
    result = ps.solve(loss + rows(scales[:, None] * A, scales * b))
    one = ps.solve(loss + ps.Box(-np.inf, b) @ A, tol=1e-10)
    assert "40 merged Halfspace (terms 1 to 40)" in result.plan
    assert (A @ result.x - b <= 1e-5 * b).all()
    np.testing.assert_allclose(result.x, one.x, atol=1e-4)
    np.testing.assert_allclose(result.duals[1:], one.duals[1][:, None] * A, atol=1e-3)


def test_a_budget_stays_fused_with_the_bounds():
    A, b, loss = limits()
    x = ps.solve(loss + rows(A, b + 1) + ps.Hyperplane(np.ones(N), 1) + ps.Box(0, 0.3)).x
    assert x.min() == 0
    assert x.sum() == pytest.approx(1, abs=1e-13)


def test_total_variation_keeps_its_direct_prox():
    A, _, loss = limits()
    small = sum(ps.L1(0.01) @ A[k : k + 1] for k in range(K))
    plan = ps.solve(loss + small + ps.L1() @ ps.linops.Difference(N)).plan
    assert "10 merged L1 @ G (terms 1 to 10)" in plan


def test_what_is_not_merged():
    A, b, loss = limits()
    assert "merged" not in ps.solve(loss + rows(A[:7], b[:7])).plan
    assert "merged" not in ps.solve(loss + rows(A, b), disable=["fusion"]).plan
    assert "merged" not in ps.solve(loss + rows(A[:9], b[:9]), method="ps1f").plan
    large = np.random.default_rng(0).normal(size=(2000, N))
    assert "merged" not in ps.solve(sum(ps.Huber(k) @ large for k in range(K))).plan


@pytest.mark.parametrize("seed", range(5))
def test_infeasible_rows_are_named(seed):
    A, b, loss = limits(seed)
    A[30], b[30] = -1e4 * A[4], -1e4 * (b[4] + 0.1)
    with pytest.warns(ps.ConvergenceWarning):
        result = ps.solve(loss + rows(A, b + 10 * (np.arange(40) % 26 != 4)))
    assert result.message == (
        "infeasible: no point satisfies Halfspace (term 5) and Halfspace (term 31), "
        "with the 38 other merged terms"
    )


def test_an_unbounded_merged_term_is_named():
    with pytest.warns(ps.ConvergenceWarning, match=r"10 merged Linear \(terms 0 to 9\) can fall"):
        ps.solve(sum(ps.Linear([1.0, k]) for k in range(K)))


def test_warm_starts_batches_and_pickles():
    A, b, loss = limits()
    problem = loss + rows(A, b)
    first = ps.solve(problem)
    stored = pickle.loads(pickle.dumps(first))
    assert stored.plan == first.plan
    assert len(stored.duals) == 41
    again = ps.solve(pickle.loads(pickle.dumps(problem)), warm_start=stored)
    assert again.success
    assert again.iterations <= first.iterations
    apart = ps.solve(problem, disable=["fusion"])
    np.testing.assert_allclose(ps.solve(problem, warm_start=apart).x, first.x, atol=1e-4)
    problems = [problem, loss + rows(-A, b)]
    for each, result in zip(problems, ps.solve_batch(problems), strict=True):
        np.testing.assert_allclose(result.duals, ps.solve(each).duals, atol=1e-4)


def test_storage_follows_the_zeros():
    assert sp.issparse(join(list(np.eye(N)), [], N))
    assert isinstance(
        join([np.ones(N)], [SparseRows((1,), np.array([0]), np.ones(1))], N), np.ndarray
    )
