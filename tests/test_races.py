"""The races' cases at a tiny size, and the harness that grades them."""

import importlib
import time

import numpy as np
import pytest

import psplit as ps
from bench import harness, report
from bench.harness import Case

LOOSE = 0.05  # the error of a peer whose settings were chosen for the full size


def cases(race, *names):
    try:
        known = importlib.import_module(f"bench.{race}").CASES
    except ImportError as error:
        return [pytest.param(None, marks=pytest.mark.skip(f"needs {error.name}"), id=race)]
    return [pytest.param(known[name], id=f"{race}-{name}") for name in names or known]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "build",
    [
        *cases("field"),
        *cases("stacks", "portfolios", "spectra", "frontier_1", "accounts_500", "back_test"),
        *cases(
            "libraries", "cvar_20", "max_sharpe", "tracking_limit", "leverage_limit", "min_cvar"
        ),
    ],
)
def test_a_case_agrees_with_its_peers(build, rng):
    try:
        standing = harness.Standing(case := build(rng, True))
        for name, run in ({"psplit": case.ours} | case.peers).items():
            if (x := run()) is not None:
                standing.entries[name] = harness.Entry(1, case.objective(x), case.violation(x))
    except ModuleNotFoundError as error:
        pytest.skip(f"needs {error.name}")
    assert (standing.mark("psplit"), standing.is_timed()) == ("right", True)
    assert max(map(standing.error, standing.entries)) < LOOSE


def toy(ours, **more):
    peers = {"wrong": lambda: 1.5, "broken": lambda: 0.0, "silent": lambda: None}
    peers |= {"right": lambda: time.sleep(0.01) or 1.0, "endless": lambda: time.sleep(60)}
    return Case(ours, lambda x: x**2 / 2, peers, lambda x: 1 - x, **more)


@pytest.mark.filterwarnings("ignore:This process")
def test_only_a_right_peer_is_raced(capsys):
    standing = harness.race(toy(lambda: harness.solution(ps.SquaredError([0.0]) + ps.Box(1))[0]))
    marks = ["right", "WRONG", "WRONG", "unsolved", "right", "unsolved"]
    assert [*map(standing.mark, standing.entries)] == marks
    assert report.cells(standing)[1] == "right"
    report.summarise([standing])
    assert "| all | 1 | 1 | 1 |" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:This process")
@pytest.mark.parametrize(
    ("answer", "mark"), [(1.001, "WRONG"), (0.999, "WRONG"), (None, "unsolved")]
)
def test_a_miss_counts_as_the_limit(answer, mark):
    standing = harness.race(toy(lambda: answer, seconds=10))
    assert (standing.mark("psplit"), standing.ratio()) == (mark, standing.fastest()[0] / 10)


@pytest.mark.filterwarnings("ignore:This process")
def test_a_slow_first_run_is_not_a_peers_time(monkeypatch):
    monkeypatch.setattr(harness, "_REPEAT_SECONDS", 0.1)
    pauses = iter([0.2, 0, 0])
    peers = {"lazy": lambda: time.sleep(next(pauses)) or 1.0}
    assert harness.race(Case(lambda: 1.0, float, peers)).fastest()[0] < 0.2


def test_every_problem_of_a_stack_is_graded():
    case = Case(None, None, {}, optimum=np.array([1.0, 1e-3]))
    entries = {"psplit": harness.Entry(1, np.array([1.0, 1.01e-3]), 0)}
    assert harness.Standing(case, entries).mark("psplit") == "WRONG"
