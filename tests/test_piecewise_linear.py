"""The arguments of `PiecewiseLinear`. The catalogue's table holds its mathematics."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psplit as ps


def test_the_value_is_the_integral_of_the_slope_from_zero():
    fee = ps.PiecewiseLinear([-10, 0, 5], [-2, -1, 1, 3])
    assert [fee([v]) for v in (-12, -10, 0, 4, 7)] == [14, 10, 0, 4, 11]
    assert ps.PiecewiseLinear([2], [1, 3])([-1, 3]) == -1 + 5


def test_without_knots_it_is_linear():
    assert ps.PiecewiseLinear([], [[2.0], [3.0]])([1, 1]) == 5


def test_infinite_knots_fill_up_a_shorter_row():
    ragged = ps.PiecewiseLinear([[-1, 1], [2, np.inf], [-np.inf, -3]], [-1, 0, 1])
    rows = [([-1, 1], [-1, 0, 1]), ([2], [-1, 0]), ([-3], [0, 1])]
    for v in (-5.0, 0.5, 7.0):
        assert ragged([v] * 3) == sum(ps.PiecewiseLinear(*row)([v]) for row in rows)


def test_rows_are_matched_by_label():
    pd = pytest.importorskip("pandas")
    knots = pd.DataFrame([[1.0], [2.0]], index=["a", "b"])
    slopes = pd.DataFrame([[-1.0, 9.0], [-9.0, -0.5]], index=["b", "a"])
    target = pd.Series([0.0, 3.0], index=["b", "a"])
    x = ps.solve(ps.SquaredError(target) + ps.PiecewiseLinear(knots, slopes)).x
    assert_allclose(x, [1, 3.5], atol=1e-6)


@pytest.mark.parametrize(
    ("knots", "slopes", "words"),
    [
        ([0, 1], [0, 1], "must be 3 slopes"),
        ([1, 0], [0, 1, 2], "knots must not decrease"),
        ([0, 1], [0, 2, 1], "not convex"),
        ([0], [0, np.inf], "add a Box"),
        ([np.nan], [0, 1], "NaN"),
        (np.zeros((2, 1)), np.zeros((3, 2)), "length 3"),
        (np.zeros((2, 2, 1)), [0, 1], "3 axes"),
    ],
)
def test_bad_pieces_are_named(knots, slopes, words):
    with pytest.raises(ValueError, match=words):
        ps.PiecewiseLinear(knots, slopes)


def test_a_stack_by_pivots_has_the_values_of_its_terms(rng):
    knots, targets = np.sort(rng.standard_normal((20, 5, 2))), rng.standard_normal((20, 5))
    slopes = [0.1, 0.3, 0.8]
    batch = ps.solve_batch(
        ps.SquaredError(ps.Each(targets)) + ps.PiecewiseLinear(ps.Each(knots), slopes) + ps.Box(-1)
    )
    for result, own, target in zip(batch, knots, targets, strict=True):
        cost = ps.PiecewiseLinear(own, slopes)
        best = np.maximum(cost.prox(target), -1)
        assert "active set" in result.plan
        assert result.objective == pytest.approx(cost(best) + np.sum((best - target) ** 2) / 2)
