"""Plots of results. Each function draws on `ax`, or on new axes, and returns the axes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

import psplit as ps
from psplit import inputs

try:
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("psplit.plot needs Matplotlib: install psplit's extra 'plot'") from error

if TYPE_CHECKING:
    from psplit.portfolio import Frontier

__all__ = ["coefficient_path", "convergence", "frontier", "step_sizes"]


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _histories(results: ps.Result | Mapping[str, ps.Result]) -> dict[str, Any]:
    named = results if isinstance(results, Mapping) else {"": results}
    if any(result.history is None for result in named.values()):
        raise ValueError("the result has no history: solve with history=True")
    return {name: result.history for name, result in named.items()}


def _legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax


def convergence(
    results: ps.Result | Mapping[str, ps.Result],
    ax: Axes | None = None,
    *,
    against: Literal["iteration", "time", "forward_evals"] = "iteration",
    optimum: float | None = None,
) -> Axes:
    """Plot the residuals at each iteration.

    Args:
        results: a `Result` of a solve with `history=True`, or a dict of them by name.
        ax: the Matplotlib axes to draw on; by default new ones.
        against: what is along the horizontal axis.
        optimum: if given, the relative error of the objective is plotted instead.
    """
    inputs.choice(against, "against", ("iteration", "time", "forward_evals"))
    histories = _histories(results)
    xlabel = {"time": "seconds", "forward_evals": "forward evaluations"}.get(against, against)
    ax = _axes(ax, xlabel, "relative residual" if optimum is None else "relative objective error")
    for name, history in histories.items():
        if optimum is not None:
            curves = {name: np.abs(history.objective - optimum) / (abs(optimum) or 1)}
        elif name:
            curves = {name: np.maximum(history.primal_residual, history.dual_residual)}
        else:
            curves = {"primal": history.primal_residual, "dual": history.dual_residual}
        for label, values in curves.items():
            if values.any():  # one block has no primal residual
                ax.semilogy(history[against], np.where(values > 0, values, np.nan), label=label)
    return _legend(ax)


def step_sizes(
    results: ps.Result | Mapping[str, ps.Result],
    ax: Axes | None = None,
    *,
    block: int | None = None,
) -> Axes:
    """Plot the step of each block, or of one, at each iteration.

    Args:
        results: a `Result` of a solve with `history=True`, or a dict of them by name.
        ax: the Matplotlib axes to draw on; by default new ones.
        block: the number of the one block to plot; by default all.
    """
    histories = _histories(results)
    ax = _axes(ax, "iteration", "step")
    for name, history in histories.items():
        for k in range(history.rho.shape[1]) if block is None else [block]:
            label = f"{name} block {k}".strip() if block is None else name
            ax.semilogy(history.iteration, history.rho[:, k], label=label)
    return _legend(ax)


def frontier(frontier: Frontier, ax: Axes | None = None, **style: Any) -> Axes:
    """Plot return against volatility.

    Args:
        frontier: what `efficient_frontier` returned.
        ax: the Matplotlib axes to draw on; by default new ones.
        style: keywords for `Axes.plot`.
    """
    ax = _axes(ax, "volatility", "expected return")
    ax.plot(frontier.volatilities, frontier.returns, **style)
    return _legend(ax)


def coefficient_path(
    results: ps.BatchResult | ArrayLike, penalties: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each coefficient that is ever nonzero.

    Args:
        results: what `solve_path` returned, or a row of coefficients for each point.
        penalties: the horizontal place of each point; by default its number.
        ax: the Matplotlib axes to draw on; by default new ones.
    """
    rows = np.asarray(results.x if isinstance(results, ps.BatchResult) else results)
    if rows.ndim != 2:
        raise ValueError(
            "coefficient_path needs one row of coefficients for each point of the path"
        )
    along = (
        np.arange(len(rows))
        if penalties is None
        else inputs.vector(penalties, "penalties", len(rows))
    )
    ax = _axes(ax, "step" if penalties is None else "penalty", "coefficient")
    ax.plot(along, rows[:, rows.any(axis=0)], linewidth=1)
    if (along > 0).all():
        ax.set_xscale("log")
    return ax
