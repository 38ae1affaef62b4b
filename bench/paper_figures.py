"""The two figures of Section 6."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

FLOOR = 1e-8  # the optima are known to about 1e-10


def _panels(count: int, columns: int) -> tuple[Figure, Any]:
    rows = -(-count // columns)
    figure = Figure((3.6 * columns, 2.9 * rows + 0.4), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).flat


def _save(figure: Figure, path: Path) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    figure.savefig(path, dpi=100)


def errors(traces: dict[str, dict[str, Any]], path: Path) -> None:
    figure, panels = _panels(len(traces), 3)
    for axes, (name, runs) in zip(panels, traces.items(), strict=True):
        for method, run in runs.items():
            style = {"color": "black", "linewidth": 2} if method == "auto" else {"linewidth": 1}
            axes.loglog(run.times, np.maximum(run.errors, FLOOR / 10), label=method, **style)
        axes.set(title=name.replace(", ", ", lambda = "), ylim=(FLOOR, 10))
        axes.set(xlabel="seconds", ylabel="relative objective error")
        axes.grid(alpha=0.3)
    _save(figure, path)


def steps(found: dict[str, dict[str, Any]], path: Path) -> None:
    figure, panels = _panels(len(found), 2)
    for axes, (name, runs) in zip(panels, found.items(), strict=True):
        for method, rho in runs.items():
            axes.semilogy(np.arange(1, len(rho) + 1), rho, label=method, linewidth=1)
        axes.set(title=name, xlabel="iteration", ylabel="backtracked step")
        axes.grid(alpha=0.3)
    _save(figure, path)
