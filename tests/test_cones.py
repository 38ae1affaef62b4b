"""The exponential and power cones, and many cones in one term."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psplit as ps


def outside_exponential(p):
    x, y, z = p.T
    with np.errstate(all="ignore"):
        curved = np.where(
            y > 0, np.minimum(y * np.exp(x / y) - z, x - y * np.log(np.maximum(z, 0) / y)), np.inf
        )
    return np.minimum(np.maximum(curved, -z), np.maximum(np.maximum(x, abs(y)), -z))


def outside_power(p, alpha):
    x, y, z = p.T
    return np.maximum(abs(z) - abs(x) ** alpha * abs(y) ** (1 - alpha), -np.minimum(x, y))


@pytest.mark.parametrize("spread", [0, 3])
@pytest.mark.parametrize("alpha", [None, 0.5, 0.05, 0.8])
def test_a_projection_is_moreaus_decomposition(alpha, spread, rng):
    v = (
        rng.standard_normal((3000, 3))
        * 10 ** rng.uniform(-spread, spread, (3000, 3))
        * (rng.random((3000, 3)) > 0.05)
    )
    v /= np.maximum(abs(v).max(axis=1, keepdims=True), 1e-300)
    cone = ps.ExponentialCone() if alpha is None else ps.PowerCone(alpha)
    p = cone.prox(v.ravel()).reshape(-1, 3)
    dual = p - v
    assert abs((p * dual).sum(axis=1)).max() < 1e-10
    if alpha is None:  # its dual is itself, in other coordinates
        assert outside_exponential(p).max() < 1e-9
        assert (
            outside_exponential(
                np.column_stack([dual[:, 0] - dual[:, 1], -dual[:, 0], dual[:, 2] + 1e-12])
            ).max()
            < 1e-9
        )
    else:
        assert outside_power(p, alpha).max() < 1e-9
        assert (
            outside_power(np.add(dual, [1e-14, 1e-14, 0]) / [alpha, 1 - alpha, 1], alpha).max()
            < 1e-9
        )
    assert_allclose(cone.prox(1e200 * v.ravel()) / 1e200, p.ravel(), atol=1e-10)


def test_a_log_sum_and_a_geometric_mean_through_their_cones(rng):
    c, n = rng.standard_normal(30), 30
    rows, offset = (
        np.kron(np.eye(n), [[0], [0], [1]]),
        np.column_stack([c, np.ones(n), np.zeros(n)]),
    )
    result = ps.solve(
        ps.Linear(np.ones(n)) + ps.Shifted(ps.ExponentialCone(), -offset.ravel()) @ rows
    )
    assert_allclose(result.x, np.exp(c), rtol=1e-5)
    result = ps.solve(ps.Linear([1, 1, 0.0]) + ps.Box([None, None, 1], None) + ps.PowerCone([0.25]))
    assert result.objective == pytest.approx(1 / (0.25**0.25 * 0.75**0.75), rel=1e-5)


def test_many_second_order_cones_are_each_by_itself(rng):
    t = rng.standard_normal((50, 4))
    wanted = np.ravel([ps.SecondOrderCone().prox(row) for row in t])
    assert_allclose(ps.SecondOrderCone(50).prox(t.ravel()), wanted)


def test_bad_lengths_and_shares_are_named():
    with pytest.raises(ValueError, match="multiple of 3"):
        ps.solve(ps.SquaredError(np.ones(4)) + ps.ExponentialCone())
    with pytest.raises(ValueError, match="between 0 and 1"):
        ps.PowerCone(1.0)
