"""The race's cases at a tiny size: psplit's model, the NumPy objective and the peers agree."""

import numpy as np
import pytest

import psplit as ps
from bench import field, workloads
from bench.field import qps, race
from bench.field.case import Case

CASES = field.FIRST | field.MORE
LOOSE = 0.05  # the error of a peer whose settings were chosen for the full size


@pytest.mark.parametrize("name", CASES)
def test_a_case_agrees_with_its_peers(name, rng):
    try:
        case = CASES[name](rng, True)
    except ModuleNotFoundError as error:
        pytest.skip(f"needs {error.name}")
    result = ps.solve(case.problem())
    answers = {who: peer() for who, peer in case.peers.items()} | {"psplit": result.x}
    entries = race.grade(case, {who: (0.0, x) for who, x in answers.items()})
    assert entries.pop("psplit").right
    assert any(entry.right for entry in entries.values()), entries
    assert all(abs(entry.error) < LOOSE for entry in entries.values()), entries
    if name != "claims":  # whose NumPy objective is a deviance, which differs by a constant
        assert result.objective == pytest.approx(case.objective(result.x), rel=1e-6)


def test_only_a_right_peer_is_raced(capsys):
    def toy(rng, tiny):
        peers = {"wrong": lambda: np.full(1, 1.5), "broken": lambda: np.zeros(1)}
        return Case(
            lambda: ps.SquaredError([0.0]) + ps.Box(1),
            lambda x: x[0] ** 2 / 2,
            peers | {"right": lambda: np.ones(1)},
            lambda x: 1 - x[0],
        )

    race.race_all([toy])
    printed = capsys.readouterr().out
    assert "| right |" in printed
    assert "0 unsolved or wrong, geometric mean" in printed


def test_a_false_status_scores_nothing():
    peers = {"peer": lambda: np.ones(1)}
    standing = race.race(Case(lambda: ps.SquaredError([2.0]), lambda x: x[0], peers))
    assert (standing.ratio, "FALSE" in standing.status) == (0, True)


def test_the_race_beside_piqp(monkeypatch, capsys):
    pytest.importorskip("piqp")
    small = min(workloads.maros_meszaros(), key=lambda qp: qp.A.nnz)
    assert all(len(qp.q) > 1000 for qp in workloads.large_qps())
    monkeypatch.setattr(workloads, "large_qps", lambda: [small])
    qps.large_qps()
    assert "Of 1, psplit is right on 1 and PIQP on 1." in capsys.readouterr().out
