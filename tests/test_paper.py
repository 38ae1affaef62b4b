"""method="ps1f" against Algorithms 1-3 in NumPy, and against what the paper proves of them."""

import itertools

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal

import psplit as ps
from bench import workloads
from tests import reference


def random_blocks(rng, count, backtrack, last_has_map=False, n=12):
    """Return the same blocks for psplit and for the reference, with every mix of parts."""
    ours, theirs = [], []
    for i in range(count):
        mapped = rng.random() < 0.6 if i < count - 1 else last_has_map
        G = rng.standard_normal((rng.integers(3, 15), n)) / 3 if mapped else None
        m = n if G is None else len(G)
        A, b, w = rng.standard_normal((m + 2, m)), rng.standard_normal(m + 2), rng.uniform(0.1, 1)
        has_prox, smooth = rng.random() < 0.7, i == 0 or rng.random() < 0.5
        alpha = rng.uniform(0.1, 0.9) if smooth else rng.choice([0.5, 1])
        fixed = smooth and not backtrack
        rho = rng.uniform(0.2, 1) * (2 * (1 - alpha) / norm(A, 2) ** 2 if fixed else 1)
        shared = {"G": G, "alpha": alpha, "rho": rho, "backtrack": smooth and backtrack}
        loss = ps.SquaredError(b) @ A if smooth else None
        ours.append(ps.Block(ps.L1(w) if has_prox else None, loss, **shared))
        grad = (lambda x, A=A, b=b: A.T @ (A @ x - b)) if smooth else None
        prox = reference.soft_threshold(w) if has_prox else None
        theirs.append(reference.Block(prox, grad, **shared))
    return ours, theirs + [reference.Block()] * last_has_map


def run(blocks, iterations, **options):
    return ps.solve(blocks, method="ps1f", tol=0, max_iter=iterations, **options)


@pytest.mark.parametrize("backtrack", [False, True])
@pytest.mark.parametrize("seed", range(16))
def test_iterates_are_the_papers(seed, backtrack):
    rng = np.random.default_rng(seed)
    ours, theirs = random_blocks(rng, 1 + seed % 4, backtrack, last_has_map=seed % 5 == 4)
    z1 = rng.standard_normal(12)
    options = {"gamma": 10 ** rng.uniform(-1, 1), "relaxation": 1.5 if seed % 3 == 2 else 1.0}
    for k, (z, w, points) in zip(range(1, 26), reference.iterate(theirs, z1, **options)):  # noqa: B905
        if k in (1, 2, 25):
            result = run(ours, k, x0=z1, **options)
            assert_allclose(result.state.z, z, atol=1e-9)
            assert_allclose(result.x, points[-1].x, atol=1e-9)
            for got, expected in zip(result.state.w, w, strict=True):
                assert_allclose(got, expected, atol=1e-9)
            assert_allclose(result.state.rho, [point.rho for point in points], rtol=1e-9)


def test_a_block_without_a_step_follows_the_backtracked_one():
    model = workloads.Portfolio.random(50)
    theirs = [
        reference.Block(reference.project_simplex, model.Q.dot, None, 0.1, 1.0, True, 1.0),
        reference.Block(reference.project_halfspace(-model.m, -model.r)),
    ]
    z1 = np.full(50, 1 / 50)
    z, _, _ = next(itertools.islice(reference.iterate(theirs, z1, gamma=0.1), 29, None))
    assert_allclose(run(model.blocks(), 30, x0=z1, gamma=0.1).state.z, z, atol=1e-11)


def planted(rng, n=10, m=7):
    """Return blocks |G x|_1 and a quadratic, with a known point (z, w) of the solution set."""
    G, F, z = rng.standard_normal((m, n)), rng.standard_normal((n, n)), rng.standard_normal(n)
    w, P = np.sign(G @ z), F @ F.T
    q = -P @ z - G.T @ w
    return [ps.Block(ps.L1(), G=G, rho=0.5), ps.Block(smooth=ps.Quadratic(P, q))], z, w


@pytest.mark.parametrize("seed", range(5))
def test_distance_to_a_solution_never_grows(seed):
    blocks, z, w = planted(np.random.default_rng(seed))
    states = [run(blocks, k, gamma=3.0).state for k in range(1, 80)]
    distances = [3 * norm(s.z - z) ** 2 + norm(s.w[0] - w) ** 2 for s in states]
    assert (np.diff(distances) <= 1e-12).all()
    assert distances[-1] < 0.9 * distances[0]


@pytest.mark.parametrize("seed", range(5))
def test_ascent_lemma(seed):
    rng = np.random.default_rng(seed)
    A, b, alpha = rng.standard_normal((15, 10)), rng.standard_normal(15), rng.uniform(0.1, 0.9)
    rho, loss = 2 * (1 - alpha) / norm(A, 2) ** 2, ps.SquaredError(b) @ A
    blocks = [ps.Block(ps.L1(), loss, alpha=alpha, rho=rho, backtrack=False), ps.Block(ps.Box(0))]
    results = [run(blocks, k, x0=np.ones(10)) for k in range(1, 25)]
    for before, after in itertools.pairwise(results):
        z, w, c = before.state.z, before.state.w[0], rho / (2 * alpha)
        (x0, y0), (x1, y1) = (
            (r.state.x[0], r.duals[0] + A.T @ r.duals[1]) for r in (before, after)
        )
        y_hat = ((1 - alpha) * x0 + alpha * z - x1) / rho + w
        needed = c * (norm(y1 - w) ** 2 + alpha * norm(y_hat - w) ** 2)
        needed += (1 - alpha) * ((z - x0) @ (y0 - w) - c * norm(y0 - w) ** 2)
        assert (z - x1) @ (y1 - w) >= needed - 1e-10


@pytest.mark.parametrize("seed", range(5))
def test_backtracking_ends_above_its_bound(seed):
    rng = np.random.default_rng(seed)
    A, b = 10 ** rng.uniform(0, 3) * rng.standard_normal((15, 10)), rng.standard_normal(15)
    blocks = [ps.Block(ps.L1(), ps.SquaredError(b) @ A, alpha=0.3, rho=100), ps.Block(ps.Box(0))]
    steps = run(blocks, 3000, history=True).history.rho[:, 0]
    assert steps.min() >= 0.7 * 2 * (1 - 0.3) / norm(A, 2) ** 2


def test_one_block_approaches_forward_backward(rng):
    A, b, x = rng.standard_normal((15, 10)), rng.standard_normal(15), np.ones(10)
    rho, loss = 1 / norm(A, 2) ** 2, ps.SquaredError(b) @ A
    for _ in range(20):
        x = reference.soft_threshold(0.5)(x - rho * A.T @ (A @ x - b), rho)
    for alpha in (1e-2, 1e-5, 1e-8):
        block = ps.Block(ps.L1(0.5), loss, alpha=alpha, rho=rho, backtrack=False)
        assert norm(run([block], 20, x0=np.ones(10)).x - x) < 100 * alpha


def test_one_forward_evaluation_per_trial(rng):
    calls = []
    smooth = ps.Smooth(lambda v: calls.append(1) or v - 1)
    blocks = [ps.Block(ps.L1(0.1), smooth, rho=0.5, growth=1.0), ps.Block(ps.Box(0))]
    assert run(blocks, 20, x0=rng.standard_normal(5)).forward_evals == len(calls) == 21


def test_steps_grow_up_to_the_cap():
    blocks = [ps.Block(ps.L1(), ps.SquaredError([5.0, -7.0], 1e-3), rho=1e-3), ps.Block(ps.Box(1))]
    steps = run(blocks, 300, rho_max=0.05, history=True).history.rho[:, 0]
    assert steps.max() == 0.05
    assert (steps[1:] <= 1.1 * steps[:-1] * (1 + 1e-12)).all()


def test_exact_exit():
    result = run([ps.Block(ps.Box(0, 1)), ps.Block(ps.Box(0.2, 2))], 100, x0=[0.5, 0.25])
    assert (result.status, result.iterations) == ("solved", 1)
    assert_array_equal(result.x, [0.5, 0.25])


@pytest.mark.parametrize("method", ["ps1f", "ps2f", "auto"])
@pytest.mark.parametrize("delta_r", [0.5, 1.5])
def test_long_past_convergence(method, delta_r):
    model = workloads.Portfolio.random(100, delta_r)
    result = ps.solve(model.blocks(), method=method, tol=0, max_iter=20_000)
    assert model.certify(ps.solve(model.problem()).x).error(result.x) < 1e-9
    assert all(np.isfinite(part).all() for part in (result.state.z, *result.duals))
    assert result.state.rho.min() > 1e-6


def test_a_step_at_a_vertex_does_not_overflow():
    blocks = [ps.Block(ps.Simplex(), ps.Quadratic(np.eye(3), [-300, 0, 0])), ps.Block(ps.Box(0))]
    assert_allclose(run(blocks, 20_000).x, [1, 0, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("lam", "gamma", "nonzeros", "groups", "mistakes"),
    [
        (0.05, None, 113, 16, 0),
        (0.5, None, 50, 7, 3),
        (0.85, None, 20, 3, 21),
        (0.85, 10, 20, 3, 21),
    ],
)
def test_breast_cancer(lam, gamma, nonzeros, groups, mistakes):
    model = workloads.SparseGroup.breast_cancer(lam)
    options = {"method": "ps1f" if gamma else "auto", "gamma": gamma}
    assert abs(model.error(ps.solve(model.problem(), **options).x)) < 1e-6
    # At 0.05 one more gene is within 3e-5 of entering, and it takes more digits to tell.
    x = ps.solve(model.problem(), tol=1e-8, **options).x
    assert (np.count_nonzero(x), np.count_nonzero(model.group_norms(x))) == (nonzeros, groups)
    assert (np.sign(model.A @ x) != model.y).sum() == mistakes


LOSS = ps.SquaredError([1.0, 2.0]) @ (3 * np.eye(2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"smooth": LOSS, "rho": 1.0, "backtrack": False}, "above the bound"),
        ({"smooth": ps.Smooth(np.copy, lipschitz=9), "rho": 1, "backtrack": False}, "the bound"),
        ({"smooth": LOSS, "backtrack": False}, "rho is needed"),
        ({"smooth": LOSS, "alpha": 1.0}, "alpha must be below 1"),
        ({"alpha": 1.5}, "alpha"),
        ({"rho": 0.0}, "rho must be positive"),
        ({"rho": np.nan}, "rho must be finite"),
        ({"smooth": ps.L1()}, "no gradient"),
        ({"prox": ps.Smooth(np.copy)}, "no prox"),
        ({"prox": ps.L1(), "G": np.ones((2, 3))}, "length"),
        ({"prox": ps.L2Ball() + ps.Simplex()}, "no joint prox"),
        ({"smooth": ps.Monotone(np.eye(2))}, "cocoercive"),
    ],
)
def test_bad_blocks(arguments, message):
    with pytest.raises(ValueError, match=message):
        run([ps.Block(**arguments)], 5, x0=np.zeros(2))
