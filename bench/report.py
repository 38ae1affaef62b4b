"""The standings of a race, as Markdown and as a chart."""

from __future__ import annotations

import statistics
from pathlib import Path
from typing import Any

from bench.harness import Standing


def show(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def _times(ratio: float) -> str:
    return f"{ratio:.0f}" if ratio >= 9.95 else f"{ratio:.1f}" if ratio >= 0.095 else f"{ratio:.2f}"


class Table:
    """Prints a row at a time."""

    def __init__(self, *columns: str) -> None:
        print()
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells: Any) -> None:
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def _result(standing: Standing, name: str) -> str:
    mark = standing.mark(name)
    return show(standing.entries[name].seconds) if mark == "right" else mark


COLUMNS = ("problem", "psplit", "peer", "peer's time", "ratio", "other ways")


def cells(standing: Standing) -> tuple[str, ...]:
    seconds, peer = standing.fastest()
    others = "; ".join(f"{name}: {_result(standing, name)}" for name in standing.case.variants)
    return _result(standing, "psplit"), peer, show(seconds), _times(standing.ratio()), others


def details(standing: Standing) -> str:
    return "\n".join(
        f"    {name}: {show(own.seconds)}, {standing.mark(name)}, "
        f"error {standing.error(name):.0e}, violation {own.violation:.0e}"
        for name, own in standing.entries.items()
    )


def _families(standings: list[Standing]) -> dict[str, list[Standing]]:
    families: dict[str, list[Standing]] = {}
    for own in standings:
        families.setdefault(own.case.family, []).append(own)
    return families


def summarise(standings: list[Standing]) -> None:
    table = Table("family", "problems", "right", "timed", "ahead on", "geometric mean", "at worst")
    groups = [(name, own, "psplit") for name, own in _families(standings).items() if name]
    for name in dict.fromkeys(
        ["psplit", *(name for own in standings for name in own.case.variants)]
    ):
        label = "all" if name == "psplit" else f"all, {name}"
        groups.append((label, [own for own in standings if name in own.entries], name))
    for label, group, name in groups:
        right = sum(own.mark(name) == "right" for own in group)
        ratios = [own.ratio(name) for own in group if own.is_timed()]
        means = (
            map(_times, (statistics.geometric_mean(ratios), min(ratios))) if ratios else ("", "")
        )
        table.row(label, len(group), right, len(ratios), sum(own >= 1 for own in ratios), *means)


def chart(standings: list[Standing], path: Path) -> None:
    """Draw a dot for each problem and a bar for the geometric mean, in a row for each family."""
    from matplotlib.figure import Figure

    families = _families([own for own in standings if own.is_timed()])
    figure = Figure((7.5, 0.42 * len(families) + 1), layout="constrained")
    axes = figure.subplots()
    for row, group in enumerate(families.values()):
        ratios = [own.ratio() for own in group]
        colours = ["tab:blue" if own >= 1 else "tab:orange" for own in ratios]
        axes.scatter(ratios, [row] * len(ratios), 45, colours, alpha=0.7, linewidths=0)
        axes.vlines(statistics.geometric_mean(ratios), row - 0.3, row + 0.3, "black")
    axes.axvline(1, color="grey", linewidth=1, zorder=0)
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_yticks(range(len(families)), families)
    axes.set(xlabel="times faster than the fastest right peer", ylim=(len(families) - 0.5, -0.5))
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=120)
