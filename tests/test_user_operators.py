import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import LowLevelCallable

import psplit as ps
from tests import reference

SHRINK = ps.register(
    "Shrink",
    prox=lambda t, rho, weight: reference.soft_threshold(weight)(t, rho),
    value=lambda v, weight: np.sum(weight * np.abs(v)),
    parameters={"weight": 1.0},
)


@pytest.fixture
def loss(rng):
    return ps.SquaredError(rng.standard_normal(20)) @ rng.standard_normal((20, 12))


@pytest.fixture(scope="module")
def compiled():
    pytest.importorskip("Cython")
    from examples.cython_operator import SoftThreshold

    return SoftThreshold


def test_python_operators_match_built_in_ones(loss):
    expected = ps.solve(loss + ps.L1(2.0), tol=1e-9)
    smooth, prox = ps.Smooth(loss.grad, loss), ps.Prox(ps.L1(2.0).prox, ps.L1(2.0))
    for problem in (smooth + prox, loss + SHRINK(2), smooth + 4 * SHRINK(weight=0.5)):
        result = ps.solve(problem, x0=np.zeros(12), tol=1e-9)
        assert_allclose(result.x, expected.x, atol=1e-7)
        assert result.objective == pytest.approx(expected.objective)


def test_a_registered_operator_prints_and_pickles():
    term = pickle.loads(pickle.dumps(SHRINK(2)))
    assert (repr(term), term([1, -2])) == ("Shrink(weight=2)", 6)
    assert ps.registered("Shrink") is SHRINK
    with pytest.raises(ValueError, match="taken"):
        ps.register("L1", prox=np.copy)
    with pytest.raises(TypeError, match=r"Shrink: .*wieght"):
        SHRINK(wieght=2)


def test_a_compiled_operator_needs_no_python(compiled, loss):
    assert "prox gives a subgradient of value" in ps.check_operator(compiled(0.5))
    problems = [loss + compiled(w) for w in np.linspace(0.5, 5, 12)]
    expected = [ps.solve(loss + ps.L1(w), tol=1e-9).x for w in np.linspace(0.5, 5, 12)]
    assert_allclose(
        ps.solve_batch(pickle.loads(pickle.dumps(problems)), tol=1e-9).x, expected, atol=1e-6
    )

    def python_calls(iterations):
        calls = []
        sys.setprofile(lambda frame, event, _: calls.append(event))
        ps.solve(problems[0], tol=0, max_iter=iterations)
        sys.setprofile(None)
        return len(calls)

    assert python_calls(2) >= python_calls(200)


def test_a_compiled_operator_can_fail(compiled, loss):
    with pytest.raises(RuntimeError, match="SoftThreshold: prox failed with code 1"):
        ps.solve(loss + compiled(-1))


def test_a_wrong_signature_is_refused():
    import ctypes

    with pytest.raises(ValueError, match="signature"):
        ps.Prox(LowLevelCallable(ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(abs)))


def test_pyproximal_operators(loss):
    pyproximal = pytest.importorskip("pyproximal")
    pairs = [
        (pyproximal.L1(sigma=2.0), ps.L1(2.0)),
        (pyproximal.Box(-0.1, 0.1), ps.Box(-0.1, 0.1)),
        (pyproximal.Euclidean(sigma=3.0), ps.L2(3.0)),
    ]
    for theirs, ours in pairs:
        result, expected = (ps.solve(loss + term, tol=1e-9) for term in (ps.Prox(theirs), ours))
        assert_allclose(result.x, expected.x, atol=1e-6)
        assert result.objective == pytest.approx(expected.objective)


@pytest.mark.parametrize(
    ("term", "check"),
    [
        (ps.Prox(lambda t, rho: 2 * t), "firmly nonexpansive"),
        (ps.Prox(lambda t, rho: t / 2), "across steps"),
        (ps.Prox(ps.L1(2.0).prox, ps.L1()), "subgradient"),
        (ps.Smooth(lambda v: -v), "monotone"),
        (ps.Smooth(lambda v: v, lambda v: v @ v), "finite differences"),
        (ps.Smooth(lambda v: 3 * v, lipschitz=1), "lipschitz"),
        (ps.Monotone(np.array([[0, 1], [-1, 0]]), cocoercive=True), "cocoercive"),
    ],
)
def test_check_operator_finds_faults(term, check):
    with pytest.raises(ValueError, match=check):
        ps.check_operator(term)


def _raise(*_):
    raise KeyError("mine")


@pytest.mark.parametrize("kind", [ps.Prox, ps.Smooth, ps.Monotone])
@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (_raise, KeyError, "mine"),
        (lambda v, *_: v * np.nan, ValueError, "not finite"),
        (lambda v, *_: v[1:], ValueError, "shape"),
        (lambda v, *_: None, TypeError, "None"),
        (lambda v, *_: v + 1j, TypeError, "complex"),
    ],
)
def test_misbehaving_operators(kind, function, error, message, loss):
    with pytest.raises(error, match=message) as caught:
        ps.solve(loss + kind(function))
    assert error is not KeyError or caught.traceback[-1].name == "_raise"
    with pytest.warns(ps.ConvergenceWarning, match=message):
        results = ps.solve_batch([loss + kind(function), loss] * 3, threads=2)
    assert results.success.tolist() == [False, True] * 3


@pytest.mark.parametrize("run", [ps.solve, lambda p, **options: ps.solve_batch([p] * 4, **options)])
def test_a_callback_that_raises(run, loss):
    with pytest.raises(KeyError, match="mine"):
        run(loss, callback=_raise)


def test_user_code_may_keep_change_and_solve(loss):
    kept = []

    def prox(t, rho):
        x = ps.solve(ps.SquaredError(t, 1 / rho) + ps.L1(2.0), tol=1e-12).x
        t[:] = 7
        kept.append(t)
        return x

    def callback(info):
        info.x[:] = ps.solve_batch([ps.SquaredError([1.0])] * 2).x[0]

    results = ps.solve_batch([loss + ps.Prox(prox)] * 3, threads=2, callback=callback)
    assert_allclose(results.x, [ps.solve(loss + ps.L1(2.0)).x] * 3, atol=1e-4)
    assert (np.array(kept) == 7).all()


def test_pyproximals_combinations_have_the_right_objective(rng):
    pyproximal = pytest.importorskip("pyproximal")
    loss, c = ps.SquaredError(rng.standard_normal(20)) @ rng.standard_normal((20, 6)), rng.random(6)
    box, ours = pyproximal.Box(-0.1, 0.1), ps.Box(-0.1, 0.1)
    parts = ps.SeparableSum([(slice(0, 2), ours), (slice(2, 6), ps.L1(2.0))])
    for theirs, term in (
        (3.0 * box, ours),
        (3.0 * (box + c), ours + ps.Linear(3 * c)),
        (pyproximal.VStack([box, pyproximal.L1(2.0)], nn=[2, 4]), parts),
    ):
        assert ps.solve(loss + ps.Prox(theirs)).objective == pytest.approx(
            ps.solve(loss + term).objective, rel=1e-5
        )
    conjugate = ps.solve(loss + ps.Prox(pyproximal.L1(0.1).H))
    assert conjugate.objective is None
    assert np.allclose(conjugate.x, ps.solve(loss + ours).x, atol=1e-4)
