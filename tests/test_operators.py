"""Every operator of the catalogue, held to the same checks."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psplit as ps
from tests import catalogue

N = 16
pytestmark = pytest.mark.parametrize("name", catalogue.ALL)


def make(name, seed=0, n=N, unit=1):
    rng = np.random.default_rng(seed)
    return *catalogue.ALL[name](rng, n, unit), rng


@pytest.mark.parametrize("seed", range(2))
def test_prox_and_value_match_cvxpy(name, seed):
    cp = pytest.importorskip("cvxpy")
    term, twin, rng = make(name, seed)
    t, rho, v = 2 * rng.standard_normal(N), 10 ** rng.uniform(-1, 0.5), cp.Variable(N)
    value, constraints = catalogue.split(twin(v))
    status, _ = catalogue.clarabel(rho * value + cp.sum_squares(v - t) / 2, constraints)
    assert status == "optimal"
    x = term.prox(t, rho)
    assert_allclose(x, v.value, atol=2e-4)
    v.value = x
    assert term(x) == pytest.approx(value.value, rel=1e-8, abs=1e-9)


def test_prox_is_firmly_nonexpansive(name):
    term, _, rng = make(name)
    for rho in (1e-3, 1, 1e3):
        s, t = rng.standard_normal((2, N)) * 10 ** rng.uniform(-1, 1)
        moved = term.prox(s, rho) - term.prox(t, rho)
        assert moved @ moved <= moved @ (s - t) + 1e-8 * (s - t) @ (s - t)


def test_moreau_identity(name):
    """t = x + rho y, and f(x) + f*(y) = <x, y>: the supremum in f*(y) is taken by Clarabel."""
    cp = pytest.importorskip("cvxpy")
    term, twin, rng = make(name)
    t, rho, v = rng.standard_normal(N), 0.7, cp.Variable(N)
    x = term.prox(t, rho)
    y = (t - x) / rho
    value, constraints = catalogue.split(twin(v))
    _, least = catalogue.clarabel(value - y @ v, [*constraints, cp.abs(v - x) <= 3])
    assert term(x) - least == pytest.approx(x @ y, abs=1e-6)
    if name not in ("overlapping_groups", "variation_2d", "anisotropic_variation", "separable_sum"):
        assert_allclose(ps.Conjugate(term).prox(t / rho, 1 / rho), y, atol=1e-10)


SMOOTH = {
    *("quadratic", "factor_model", "linear", "squared_error", "huber", "power", "logistic"),
    *("squared_hinge", "poisson", "poisson_identity", "multinomial", "neg_entropy", "tweedie"),
}


def test_gradient_matches_finite_differences(name):
    term, _, rng = make(name)
    v = rng.uniform(0.2, 2, N)
    if name not in SMOOTH:
        with pytest.raises(TypeError, match="no gradient"):
            term.grad(v)
        return
    slopes = [(term(v + h) - term(v - h)) / 2e-6 for h in 1e-6 * np.eye(N)]
    assert_allclose(term.grad(v), slopes, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_prox_follows_a_change_of_units(name, unit):
    (term, _, rng), (scaled, _, _) = make(name), make(name, unit=unit)
    t = rng.standard_normal(N)
    assert_allclose(scaled.prox(unit * t, unit**2) / unit, term.prox(t), atol=1e-6)


def test_extreme_steps_stay_finite(name):
    term, _, rng = make(name)
    t = rng.standard_normal(N)
    for rho in (1e-9, 1e6):
        assert np.isfinite(term.prox(t, rho)).all()


def test_pickles_and_prints(name):
    term, _, rng = make(name)
    loaded, t = pickle.loads(pickle.dumps(term)), rng.standard_normal(N)
    assert_array_equal(loaded.prox(t, 0.5), term.prox(t, 0.5))
    assert repr(loaded) == repr(term)
    assert len(repr(term)) < 120


def test_is_immutable(name):
    term, _, _ = make(name)
    with pytest.raises(AttributeError, match="immutable"):
        term.weight = 2
    arrays = [value for value in term._arguments.values() if isinstance(value, np.ndarray)]
    assert not any(array.flags.writeable for array in arrays)


def test_passes_check_operator(name):
    assert "prox is firmly nonexpansive" in ps.check_operator(make(name)[0], N, trials=5)


@pytest.mark.parametrize("method", ["auto", "ps1f"])
def test_solver_finds_the_prox(name, method):
    term, _, rng = make(name)
    t = rng.standard_normal(N)
    result = ps.solve(ps.SquaredError(t) + term, method=method, tol=1e-8)
    assert_allclose(result.x, term.prox(t), atol=1e-5)
    assert_allclose(result.duals[1], t - result.x, atol=1e-4)


def test_refuses_bad_arguments(name):
    term, _, _ = make(name)
    arguments = term._arguments
    for key, value in arguments.items():
        if not isinstance(value, float | np.ndarray) or np.asarray(value).dtype.kind != "f":
            continue
        cases = [(np.full(np.shape(value), np.nan), ValueError), (value + 1j, TypeError)]
        cases += [(np.asarray(value).astype(str), TypeError), (np.ma.array(value), TypeError)]
        if key not in ("lower", "upper", "knots"):
            cases.append((np.full(np.shape(value), np.inf), ValueError))
        if key in ("weight", "radius", "total", "l1", "l2"):
            cases.append((-1 - value, ValueError))
        for bad, error in cases:
            with pytest.raises(error, match=r"c \* L1" if key == "factor" else f": {key} "):
                bad * term.term if key == "factor" else type(term)(**arguments | {key: bad})
    for bad in ([np.nan] * N, [], np.ones((4, 4))):
        with pytest.raises(ValueError, match=": t "):
            term.prox(bad)
    with pytest.raises(ValueError, match="rho"):
        term.prox(np.ones(N), -1.0)
