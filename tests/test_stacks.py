"""Stacks: problems that hold an `Each`, held to the same problems solved one at a time."""

import concurrent.futures
import inspect
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import psplit as ps
from psplit import linops

K, N = 6, 9
R = np.random.default_rng(0)
B, U, SIGNS = R.standard_normal((K, N)), R.uniform(0.2, 2, (K, N)), R.choice([-1, 1], (K, N))
S, M, A = R.uniform(0.5, 2, K), R.standard_normal((K, 12, N)), R.standard_normal((12, N))
P = M.transpose(0, 2, 1) @ M
D = linops.Difference(N)
GROUPS = np.arange(N) // 3

# Each takes a function that makes an argument of an array with a row for each problem.
TERMS = {
    "SquaredError": lambda e: ps.SquaredError(e(B), e(U)),
    "Huber": lambda e: ps.Huber(e(B), e(S), e(U)),
    "AbsoluteError": lambda e: ps.AbsoluteError(e(B), e(S)),
    "Quantile": lambda e: ps.Quantile(e(B), e(S / 3), e(U)),
    "Power": lambda e: ps.Power(e(np.array([1, 1.5, 2, 3, 1.2, 4])), e(B), e(U)),
    "Poisson": lambda e: ps.Poisson(e(np.round(3 * U)), e(S)),
    "Tweedie": lambda e: ps.Tweedie(e(U), e(np.array([1.1, 1.5, 1.9, 1.3, 1.2, 1.7])), e(S)),
    "Poisson identity": lambda e: ps.Poisson(e(U), link="identity"),
    "Multinomial": lambda e: ps.Multinomial(
        e(np.arange(3 * K).reshape(K, 3) ** 2 % 3), e(U[:, :3]), 3
    ),
    "Logistic": lambda e: ps.Logistic(e(SIGNS), e(U)),
    "Hinge": lambda e: ps.Hinge(e(SIGNS), e(S)),
    "SquaredHinge": lambda e: ps.SquaredHinge(e(SIGNS)),
    "Quadratic": lambda e: ps.Quadratic(e(P), e(B)),
    "Quadratic float32": lambda e: ps.Quadratic(e(P.astype(np.float32))),
    "Quadratic factors": lambda e: ps.Quadratic(
        linops.LowRankPlusDiagonal(e(M[:, :N, :2]), e(U)), e(B)
    ),
    "Linear": lambda e: ps.Linear(e(B)),
    "L1": lambda e: ps.L1(e(U)) + ps.L1(e(S)),
    "L1 of differences": lambda e: ps.L1(e(S)) @ D,
    "ElasticNet": lambda e: ps.ElasticNet(e(S), e(U)),
    "L2": lambda e: ps.L2(e(S)),
    "LInf": lambda e: ps.LInf(e(S)),
    "SortedL1": lambda e: ps.SortedL1(e(-np.sort(-U))),
    "Monomial": lambda e: ps.Monomial(3, e(U)),
    "PiecewiseLinear": lambda e: ps.PiecewiseLinear(e(np.sort(B[:, :2])), e(np.sort(B[:, 2:5]))),
    "PiecewiseLinear by rows": lambda e: ps.PiecewiseLinear(
        e(np.dstack([B, np.where(SIGNS > 0, B + U, np.inf)])), [-1, 0.2, 0.5]
    ),
    "NegEntropy": lambda e: ps.NegEntropy(e(U)),
    "GroupL2": lambda e: ps.GroupL2(GROUPS, e(U[:, :3])),
    "GroupL2 overlapping": lambda e: ps.GroupL2([[0, 1, 2], [2, 3, 8]], e(S)),
    "TotalVariation": lambda e: ps.TotalVariation((3, 3), e(U.reshape(K, 3, 3) / 4)),
    "TotalVariation by axes": lambda e: ps.TotalVariation((3, 3), e(U / 4), isotropic=False),
    "TotalVariation of a line": lambda e: ps.TotalVariation(N, e(U)),
    "Box": lambda e: ps.Box(e(-U / 9), e(S / 9)),
    "Box of two rows": lambda e: ps.Box(e(U[:, :2]), e(S + 2)) @ A[:2],
    "Box of rows": lambda e: ps.Box(-0.3, 0.2) @ e(M),
    "Simplex": lambda e: ps.Simplex(e(S)),
    "Halfspace": lambda e: (
        ps.Halfspace(e(B), e(-S)) + ps.Halfspace(U[0], e(-S)) + ps.Halfspace(e(U), 0)
    ),
    "Hyperplane": lambda e: ps.Hyperplane(e(B), e(S)) + ps.Hyperplane(1.0, e(S)) @ A,
    "L1Ball": lambda e: ps.L1Ball(e(S / 2)),
    "L2Ball": lambda e: ps.L2Ball(e(S), e(B)),
    "AffineSet": lambda e: ps.AffineSet(A[:4], e(B[:, :4])),
    "AffineSet of each": lambda e: ps.AffineSet(e(M[:, :3]), e(S)),
    "Isotonic": lambda e: ps.Isotonic() @ e(M[:, :5]),
    "SecondOrderCone": lambda e: ps.SecondOrderCone() @ e(M[:, :4]),
    "ExponentialCone": lambda e: ps.Shifted(ps.ExponentialCone(), e(B)),
    "PowerCone": lambda e: ps.PowerCone(e(U[:, :3] / 3)),
    "NuclearNorm": lambda e: ps.NuclearNorm((3, 3), e(S)),
    "NuclearBall": lambda e: ps.NuclearBall((3, 3), e(S / 2)),
    "PSDCone": lambda e: ps.Shifted(ps.PSDCone(3), e(B)),
    "NegLogDet": lambda e: ps.NegLogDet(3, e(S)),
    "Shifted": lambda e: ps.Shifted(ps.L1(), e(B)) + ps.Shifted(ps.L1(0.1) @ e(M), 0.5),
    "Conjugate": lambda e: ps.Conjugate(ps.Box(e(-U), e(S))),
    "SeparableSum": lambda e: ps.SeparableSum(
        [(slice(0, 4), ps.Simplex(e(S))), ([5, 8], ps.L1(e(S)))]
    ),
    "Monotone": lambda e: ps.Monotone(e(M[:, :N] - M[:, :N].transpose(0, 2, 1)), offset=e(B)),
    "factors": lambda e: e(np.append(S[1:], 0)) * (ps.L1() + ps.SquaredError(1.0) + 2) / e(S),
    "constant": lambda e: ps.L1() + e(S),
    "maps": lambda e: ps.SquaredError(1.0) @ linops.VStack([e(M), D]) @ e(P / 20),
    "convolution": lambda e: ps.SquaredError(1.0) @ linops.Convolution(e(B[:, :3]), N),
    "many": lambda e: (
        sum(ps.Halfspace(a, 0.1) for a in A) + sum(ps.L1(e(S / 9)) @ A[[j]] for j in range(9))
    ),
}
BASE = ps.SquaredError(R.standard_normal(12)) @ A + ps.SquaredError(0.0, 0.5)


def one(k):
    return lambda array: array[k]


def assert_same(stack, singles, tol=1e-5):
    assert stack.success.all()
    assert_allclose(stack.x, [r.x for r in singles], atol=100 * tol)
    for found, wanted in zip(stack, singles, strict=True):
        if wanted.objective is not None:
            assert found.objective == pytest.approx(wanted.objective, rel=tol, abs=1e-9)
        if wanted.lower_bound is not None:
            assert found.lower_bound <= wanted.objective + 1e-7 * abs(wanted.objective)
        assert [y.shape for y in found.duals] == [y.shape for y in wanted.duals]


@pytest.mark.parametrize("options", [{}, {"disable": "polish"}], ids=["pivots", "solves"])
@pytest.mark.parametrize("entry", [ps.solve_batch, ps.solve_path])
@pytest.mark.parametrize("name", TERMS)
def test_each_answer_is_that_of_solve(name, entry, options):
    stack = entry(BASE + TERMS[name](ps.Each), tol=1e-8, **options)
    singles = [ps.solve(BASE + TERMS[name](one(k)), tol=1e-9) for k in range(K)]
    assert_same(stack, singles)
    for found, wanted in zip(stack, singles, strict=True):
        unique = len(wanted.duals) == 3 and name not in ("SeparableSum", "Box of rows", "Isotonic")
        for y, expected in list(zip(found.duals, wanted.duals, strict=True))[
            : None if unique else 2
        ]:
            assert_allclose(y, expected, atol=2e-3)


def test_every_built_in_term_is_tried():
    kinds = {
        name
        for name in ps.__all__
        if inspect.isclass(kind := getattr(ps, name)) and issubclass(kind, ps.Term)
    }
    assert kinds - {name.split()[0] for name in TERMS} == {"Term", "Prox", "Smooth"}


def random_qp(rng, count):
    """Return the builder of a problem with any mix of bounds, kinks and rows, in odd units."""
    n = rng.integers(2, 25)
    unit = 10 ** rng.uniform(-3, 3, n) if rng.random() < 0.5 else np.ones(n)
    rows = rng.choice([n // 2 + 1, 3 * n])
    G, C = rng.standard_normal((count, rows, n)) / unit, rng.standard_normal((3, n)) / unit
    b, w = rng.standard_normal((count, rows)), rng.uniform(0.01, 1, count)
    own_map, chosen = rng.random() < 0.5, rng.random(6) < 0.4

    def build(e):
        parts = [
            ps.L1(e(w[:, None] / unit)),
            ps.Box(-0.5 * unit, e(w[:, None] * unit)),
            ps.Hyperplane(1 / unit, e(w / 2)) + ps.Box(0),
            ps.Box(e(-w), 1) @ C,
            ps.Halfspace(e(G[:, 0]), 0.3),
            ps.AbsoluteError(0.2, e(w)) @ C,
        ]
        loss = ps.SquaredError(e(b)) @ (e(G) if own_map else G[0]) + 1
        return sum((part for part, used in zip(parts, chosen, strict=True) if used), loss)

    return build


def assert_stationary(terms, result):
    pulls = []
    for term, y in zip(terms, result.duals, strict=True):
        plain, G = (
            (term.term, term.G.toarray()) if hasattr(term, "G") else (term, np.eye(result.x.size))
        )
        v = G @ result.x
        assert_allclose(plain.prox(v + y), v, atol=1e-8 * (1 + abs(v).max() + abs(y).max()))
        pulls.append(G.T @ y)
    assert_allclose(sum(pulls), 0, atol=1e-7 * (1 + np.abs(pulls).max()))


@pytest.mark.filterwarnings("ignore::psplit.ConvergenceWarning")
@pytest.mark.parametrize("entry", [ps.solve_batch, ps.solve_path])
def test_pivots_meet_the_optimality_conditions(entry):
    pivoted = 0
    for seed in range(entry is ps.solve_path, 60, 2):
        build = random_qp(np.random.default_rng(seed), 12)
        for k, result in enumerate(entry(build(ps.Each))):
            single = ps.solve(build(one(k)), tol=1e-9)
            assert result.status == single.status or single.status == "stalled"
            if result.success and "active set" in result.plan and result.forward_evals == 1:
                assert result.objective == pytest.approx(single.objective, rel=1e-6)
                assert_stationary(build(one(k)).terms, result)
                pivoted += 1
    assert pivoted >= 30 * 12 // 2


def unmixing(count=300, noise=0.05):
    rng = np.random.default_rng(1)
    spectra, shares = rng.random((40, 6)), rng.dirichlet(np.ones(6), count)
    return spectra, shares, shares @ spectra.T + noise * rng.standard_normal((count, 40))


def unmix(spectra, pixels):
    return ps.SquaredError(pixels) @ spectra + ps.Simplex()


def test_an_exact_fit_needs_no_iterations():
    spectra, shares, pixels = unmixing(noise=0)
    results = ps.solve_batch(unmix(spectra, ps.Each(pixels)))
    assert_allclose(results.x, shares, atol=1e-10)
    assert np.median(results.iterations) == 1


def test_many_targets_of_a_tall_matrix(rng):
    X, Y = rng.standard_normal((3000, 20)), rng.standard_normal((50, 3000))
    Y[7, 3] = np.nan
    with pytest.warns(ps.ConvergenceWarning, match="problem 7"):
        results = ps.solve_batch(ps.SquaredError(ps.Each(Y)) @ X)
    assert_allclose(results.x, Y @ np.linalg.pinv(X).T, atol=1e-12)


def test_problems_that_advance_together(rng):
    F, Q = rng.standard_normal((800, 800)), rng.standard_normal((5, 800))
    risk = ps.Quadratic(F @ F.T / 800 + np.eye(800))
    stack = ps.solve_batch(risk + ps.Linear(ps.Each(Q)) + ps.Simplex())
    assert_same(stack, [ps.solve(risk + ps.Linear(q) + ps.Simplex()) for q in Q])


@pytest.mark.parametrize("entry", [ps.solve_batch, ps.solve_path])
@pytest.mark.parametrize("options", [{}, {"disable": "polish"}])
def test_the_bits_do_not_depend_on_the_threads(entry, options):
    spectra, _, pixels = unmixing(1500)
    first, *rest = (
        entry(unmix(spectra, ps.Each(pixels)), threads, **options) for threads in (1, 2, 64, 256)
    )
    for other in rest:
        assert_array_equal(other.x, first.x)


def spoilt(array, index, value):
    array = array.astype(float)
    array[index] = value
    return ps.Each(array)


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (ps.SquaredError(spoilt(B, (2, 1), np.nan)), "SquaredError: b must be finite"),
        (ps.L1(spoilt(S, 2, -1)), "L1: weight must not be negative"),
        (spoilt(S, 2, -1) * ps.L1(), "c must not be negative"),
        (ps.Box(spoilt(-U, (2, 0), 5), 1), "lower is above upper"),
        (ps.Logistic(spoilt(SIGNS, (2, 0), 0)), "only -1 and"),
        (ps.Quadratic(spoilt(P, (2, 0, 1), 99)), "Quadratic: P is not symmetric"),
        (ps.L1() @ spoilt(M, (2, 0, 1), np.inf), "L1 @ G: G must be finite"),
        (ps.Halfspace(spoilt(B, 2, 0), -1), "a is zero"),
        (
            ps.Multinomial(spoilt(np.zeros((K, 3)), (2, 0), 3), classes=3),
            "classes must be at least",
        ),
        (ps.L1() + spoilt(S, 2, np.nan), "constant must be finite"),
    ],
)
@pytest.mark.parametrize("entry", [ps.solve_batch, ps.solve_path])
def test_a_bad_value_is_one_problems_error(entry, term, words):
    with pytest.warns(ps.ConvergenceWarning, match="1 of 6"):
        results = entry(BASE + term)
    assert results.success.tolist() == [k != 2 for k in range(K)]
    assert isinstance(results[2].error, ValueError)
    assert words in results[2].message
    assert np.isnan(results.x[2]).all()
    assert pickle.loads(pickle.dumps(results))[2].message == results[2].message


def test_each_problem_has_its_own_status():
    matrices = np.array([np.eye(2), np.eye(2), [[1, 2], [2, 1]], np.diag([1.0, 0])])
    problem = (
        ps.Quadratic(ps.Each(matrices), [0, -1.0])
        + ps.Box(0)
        + ps.Halfspace([1, 0], ps.Each([1, -1, 1, 1]))
    )
    with pytest.warns(ps.ConvergenceWarning, match="3 of 4"):
        results = ps.solve_batch(problem)
    assert results.status.tolist() == ["solved", "infeasible", "numerical_error", "unbounded"]
    assert "Halfspace (term 2)" in results[1].message
    assert "not convex" in results[2].message


def test_what_is_refused():
    stack = ps.SquaredError(ps.Each(B))
    for call in (lambda: ps.solve(stack), lambda: stack(B[0]), lambda: ps.solve_batch([stack])):
        with pytest.raises(TypeError, match="solve_batch"):
            call()
    with pytest.raises(
        ValueError,
        match=r"L1: weight \(term 1\) has 5 problems, but SquaredError: b \(term 0\) has 6",
    ):
        ps.solve_batch(stack + ps.L1(ps.Each(S[1:])))
    with pytest.raises(ValueError, match="needs a variable of length 3"):
        ps.solve_batch(stack + ps.L1(ps.Each(U[:, :3])))
    with pytest.raises(ValueError, match="Simplex: total must be a single number for each"):
        ps.Simplex(ps.Each(U))
    with pytest.raises(ValueError, match="must be a matrix for each"):
        ps.L1() @ ps.Each(U)
    with pytest.raises(TypeError, match=r"Diagonal: d .* cannot be an Each"):
        linops.Diagonal(ps.Each(U))
    with pytest.raises(ValueError, match="leading axis"):
        ps.Each(1.0)
    with pytest.raises(TypeError, match="dense"):
        ps.Each(scipy.sparse.eye(3).tocsr())
    with pytest.raises(ValueError, match="x0 has 2 entries"):
        ps.solve_batch(stack, x0=B[:2])


def test_short_stacks():
    assert ps.solve_batch(ps.SquaredError(ps.Each(B[:0]))).x.shape == (0, N)
    assert_allclose(ps.solve_batch(ps.SquaredError(ps.Each(B[:, :1]))).x, B[:, :1])
    assert_allclose(ps.solve_path(ps.SquaredError(ps.Each(S[:1])), x0=[0, 0]).x, [[S[0]] * 2])


@pytest.mark.parametrize("options", [{}, {"disable": "polish"}])
def test_warm_starts_save_iterations(options):
    problem = (
        ps.Quadratic(ps.Each(P), ps.Each(B)) + ps.Simplex() + ps.Box(upper=0.2) + ps.L1(0.1) @ A[:3]
    )
    cold = ps.solve_batch(problem, **options)
    for start in ({"warm_start": cold}, {"warm_start": list(cold)}):
        warm = ps.solve_batch(problem, **start, **options)
        assert warm.iterations.sum() < cold.iterations.sum() / 2
        assert_allclose(warm.objective, cold.objective, rtol=1e-5)
    for start in ({"x0": cold.x}, {"x0": [None, *cold.x[1:]]}, {"warm_start": cold[0]}):
        assert_allclose(
            ps.solve_batch(problem, **start, **options).objective, cold.objective, rtol=1e-5
        )


def test_callbacks_history_and_progress(capsys):
    seen, problem = {}, BASE + ps.L1(ps.Each(S))
    results = ps.solve_batch(
        problem,
        progress=True,
        history=True,
        callback=lambda info: seen.update({info.index: info.objective}),
    )
    assert_allclose([seen[k] for k in range(K)], results.objective, rtol=1e-5)
    assert [len(r.history.objective) for r in results] == results.iterations.tolist()
    assert "6/6" in capsys.readouterr().err


def test_an_interrupt_keeps_what_has_finished():
    def stop(info):
        if info.index == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        ps.solve_batch(BASE + ps.L1(ps.Each(S)), threads=1, callback=stop)
    assert [result is not None for result in caught.value.results] == [True] * 3 + [False] * 3


def test_blocks_and_registered_operators():
    def blocks(e):
        return [ps.Block(ps.L1(e(S)), G=e(M[:, :3])), ps.Block(smooth=ps.SquaredError(e(B)))]

    for method in ("auto", "ps1f"):
        singles = [ps.solve(blocks(one(k)), method=method) for k in range(K)]
        assert_same(ps.solve_batch(blocks(ps.Each), method=method), singles, 1e-4)
    pull = ps.register("stacked_pull", grad=lambda v, to: v - to, parameters={"to": 0.0})
    assert_allclose(ps.solve_batch(pull(ps.Each(B)), x0=np.zeros(N)).x, B, atol=1e-5)


def test_a_stack_and_its_results_pickle():
    problem = BASE + TERMS["Quadratic"](ps.Each) + ps.Each(S) * ps.L2()
    results = ps.solve_batch(problem)
    again, loaded = (
        ps.solve_batch(pickle.loads(pickle.dumps(problem))),
        pickle.loads(pickle.dumps(results)),
    )
    assert_array_equal(again.x, results.x)
    for own in (loaded[3], pickle.loads(pickle.dumps(results[3])), loaded[2:][1]):
        assert (own.message, own.plan) == (results[3].message, results[3].plan)
        assert_array_equal(own.duals[2], results[3].duals[2])


def test_labels():
    pd = pytest.importorskip("pandas")
    days, names = pd.date_range("2020-01-01", periods=K), list("abcdefghi")
    targets, weights = pd.DataFrame(B, days, names), pd.DataFrame(U / 4, days, names)
    matrices = [pd.DataFrame(p, names, names) for p in P]
    matrices[2] = matrices[2].iloc[::-1, ::-1]
    results = ps.solve_batch(
        ps.SquaredError(ps.Each(targets))
        + ps.L1(ps.Each(weights.iloc[::-1, ::-1]))
        + ps.Quadratic(ps.Each(matrices))
    )
    plain = ps.solve_batch(
        ps.SquaredError(ps.Each(B)) + ps.L1(ps.Each(U / 4)) + ps.Quadratic(ps.Each(P))
    )
    pd.testing.assert_frame_equal(results.x, pd.DataFrame(plain.x, days, names))
    assert results.objective[days[2]] == pytest.approx(plain[2].objective)
    assert results[1:3].labels.equals(days[1:3])
    assert pickle.loads(pickle.dumps(results)).status.index.equals(days)
    with pytest.raises(ValueError, match=r"L1: weight .* is missing the label"):
        ps.solve_batch(ps.SquaredError(ps.Each(targets)) + ps.L1(ps.Each(weights.shift(1, "D"))))


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr("psplit._batch.stack._CHUNK_ENTRIES", 4000)
    monkeypatch.setattr("psplit._batch.assembly._MOST_HELD", 100)


def assert_like_in_memory(stored, **options):
    spectra, _, pixels = unmixing()
    pixels[200, 0] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ps.ConvergenceWarning)
        wanted = ps.solve_batch(unmix(spectra, ps.Each(pixels)))
        found = ps.solve_batch(unmix(spectra, ps.Each(stored(pixels))), **options)
        again = ps.solve_batch(unmix(spectra, ps.Each(stored(pixels))), warm_start=found, **options)
    for results in (found, again):
        assert_allclose(results.x, wanted.x, atol=1e-4)
        assert_allclose(results[-1].duals[0], wanted[-1].duals[0], atol=1e-4)
        assert_allclose(results[-1].state.z, wanted.x[-1], atol=1e-2)
        assert "holds NaN" in results[200].message


@pytest.mark.parametrize("options", [{}, {"disable": "polish"}])
def test_a_mapped_file_is_read_in_chunks(small_chunks, tmp_path, options):
    def mapped(pixels):
        np.save(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.npy", pixels)
        return np.load(path, mmap_mode="r")

    assert_like_in_memory(mapped, **options)


@pytest.mark.parametrize(
    "kind", [concurrent.futures.ThreadPoolExecutor, concurrent.futures.ProcessPoolExecutor]
)
def test_on_a_pool(kind):
    with kind(2) as pool:
        assert_like_in_memory(np.asarray, executor=pool, disable="polish")


def test_dask_arrays(small_chunks):
    distributed, da = pytest.importorskip("distributed"), pytest.importorskip("dask.array")
    assert_like_in_memory(lambda pixels: da.from_array(pixels, (70, 25)))
    with distributed.Client(processes=False, n_workers=2, dashboard_address=None) as client:
        assert_like_in_memory(
            lambda pixels: da.from_array(pixels, (70, 25)).persist(), executor=client
        )


def test_what_is_remembered_changes_no_answer(rng):
    X, Y = rng.standard_normal((4000, 100)), rng.standard_normal((5, 4000))
    weights = np.ones_like(Y)
    weights[3] = rng.uniform(0, 2, 4000)
    limit = ps.L2Ball(0.5) @ scipy.sparse.random(3000, 100, 0.1, "csr", random_state=0)

    def build(e):
        return ps.SquaredError(e(Y), e(weights)) @ X + limit

    assert_array_equal(
        ps.solve_batch(build(ps.Each)).x, [ps.solve(build(one(k))).x for k in range(5)]
    )


def test_a_stream_refuses_a_stack():
    with pytest.raises(TypeError, match="use solve_batch"):
        ps.solve_iter(ps.SquaredError(ps.Each(np.ones((2, 3)))))
