"""Tweedie's loss, held to scikit-learn's deviance and fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psplit as ps

POWERS = [1, 1.0001, 1.3, 1.7, 1.9999, 2]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e7])
@pytest.mark.parametrize("power", POWERS)
def test_a_fit_in_any_unit(power, unit, rng):
    models, metrics = (
        pytest.importorskip(f"sklearn.{name}") for name in ("linear_model", "metrics")
    )
    X, w = rng.standard_normal((3000, 5)), rng.uniform(0.1, 1, 3000)
    y = rng.gamma(2, np.exp(X @ np.linspace(-0.3, 0.3, 5))) * (
        power > 1.9 or rng.random(3000) < 0.3
    )
    known = models.TweedieRegressor(power=power, alpha=0, solver="newton-cholesky", tol=1e-10)
    result = ps.solve(ps.Tweedie(unit * y, power, w) @ np.c_[X, np.ones(3000)])
    assert_allclose(result.x[:-1], known.fit(X, y, w).coef_, atol=1e-3)
    mean = metrics.mean_tweedie_deviance(y, known.predict(X), sample_weight=w, power=power)
    assert result.objective == pytest.approx(unit ** (2 - power) * w.sum() * mean / 2, rel=1e-6)
    assert result.objective * (1 - 1e-4) <= result.lower_bound <= result.objective


def test_a_stack_of_powers(rng):
    X, y = rng.standard_normal((50, 3)), rng.gamma(2, size=50)
    stack = ps.solve_batch(ps.Tweedie(y, ps.Each(POWERS)) @ X)
    assert_allclose(stack.x, [ps.solve(ps.Tweedie(y, p) @ X).x for p in POWERS], atol=1e-4)
    assert_allclose(stack.x[0], ps.solve(ps.Poisson(y) @ X).x, atol=1e-4)


def test_an_exact_fit():
    assert_allclose(ps.solve(ps.Tweedie([0.5, 3.0], 1.5)).x, np.log([0.5, 3.0]), atol=1e-6)


@pytest.mark.parametrize(
    ("y", "power", "words"),
    [([1, -1], 1.5, "not be negative"), ([1, 0], 2, "must be positive"), ([1], 2.5, "from 1 to 2")],
)
def test_bad_input(y, power, words):
    with pytest.raises(ValueError, match=words):
        ps.Tweedie(y, power)
