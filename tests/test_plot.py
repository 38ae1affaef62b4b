import numpy as np
import pytest
from numpy.testing import assert_allclose

import psplit as ps
from bench import workloads

plot = pytest.importorskip("psplit.plot", exc_type=ImportError)
from matplotlib.figure import Figure  # noqa: E402

MODEL = workloads.Portfolio.random(20, 1.2)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_convergence_and_steps(ax):
    result = ps.solve(MODEL.blocks(), method="ps1f", history=True)
    assert plot.step_sizes(result, ax) is ax
    assert plot.convergence({"ps1f": result}, ax, against="time", optimum=1.0) is ax
    assert_allclose(ax.lines[0].get_ydata(), result.history.rho[:, 0])
    assert_allclose(ax.lines[2].get_ydata(), np.abs(result.history.objective - 1))
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(ps.solve(MODEL.problem()), ax)


def test_frontier(ax):
    frontier = ps.portfolio.efficient_frontier(MODEL.Q, MODEL.m, 5)
    assert_allclose(plot.frontier(frontier, ax).lines[0].get_xdata(), frontier.volatilities)


def test_coefficient_path(ax):
    path = ps.solve_path(ps.SquaredError([3, 0.1]) + ps.L1(w) for w in (2, 1))
    (line,) = plot.coefficient_path(path, [2, 1], ax).lines
    assert_allclose(line.get_ydata(), [1, 2])
