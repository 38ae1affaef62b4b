"""Pickles. The files in tests/data were written by released versions, and must never change."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psplit as ps
from bench import workloads

DATA = Path(__file__).parent / "data"


def stored(name):
    return pickle.loads((DATA / f"{name}-v1.pickle").read_bytes())


def test_version_1_terms_and_maps():
    data = stored("terms")
    for term, point, prox in data["terms"]:
        assert_allclose(term.prox(point), prox, atol=1e-7)
    for G, matrix in data["maps"]:
        assert_allclose(G.toarray(), matrix, atol=1e-12)


def test_version_1_problems_and_results():
    data = stored("results")
    result, x = data["result"], [2.0, 0.0, -1.0]
    assert (result.status, result.success, result.objective) == (
        "solved",
        True,
        pytest.approx(5.125),
    )
    assert_allclose(result.x, x, atol=1e-6)
    assert_allclose(result.duals[1], [1, 0.5, -1], atol=1e-6)
    assert "L1" in result.plan
    assert len(result.history.time) == result.iterations
    assert_allclose(ps.solve(data["problem"], warm_start=result).x, x, atol=1e-6)
    assert_allclose(ps.solve(data["blocks"], method="ps1f").x, x, atol=1e-4)
    assert_allclose(data["batch"].x, [x, x], atol=1e-6)
    assert_allclose(data["qp"].y, [-1, -1], atol=1e-6)
    assert_allclose(data["portfolio"].weights, [0.8, 0.2], atol=1e-6)
    assert_allclose(data["frontier"].returns, [1.2, 2], atol=1e-5)
    assert_allclose(ps.portfolio.min_variance(data["factors"]).weights, [0.8, 0.2], atol=1e-6)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_version_1_estimators():
    pytest.importorskip("sklearn")
    data = stored("estimators")
    for model, predictions in data["models"]:
        same = assert_array_equal if hasattr(model, "classes_") else assert_allclose
        same(model.predict(data["X"]), predictions)


@pytest.mark.parametrize("method", ["auto", "ps1f"])
def test_round_trip_before_and_after_solving(method):
    problem = workloads.Portfolio.random(40, 1.5).problem()
    before = pickle.dumps(problem)
    result = ps.solve(problem, method=method, history=True)
    assert b"psplit._core" not in before + pickle.dumps(result)
    for stored_problem in (before, pickle.dumps(problem)):
        assert_array_equal(ps.solve(pickle.loads(stored_problem), method=method).x, result.x)
    loaded = pickle.loads(pickle.dumps(result))
    assert (loaded.plan, loaded.message, loaded.status) == (
        result.plan,
        result.message,
        result.status,
    )
    assert ps.solve(problem, method=method, warm_start=loaded).iterations < result.iterations / 2


def test_a_long_sum_pickles():
    total = sum(ps.Linear([float(k)]) for k in range(3000))
    assert pickle.loads(pickle.dumps(total))(np.ones(1)) == sum(range(3000))


@pytest.mark.parametrize(
    "path",
    """_batch.solve_batch _batch.solve_iter _batch.solve_path _batch_result.BatchResult
    _blocks.Block _check_operator.check_operator _convolution.Convolution _maps.LinearMap
    _maps.Product _model.Term _qp.solve_qp _result.Result _solve.solve _structured.Diagonal
    _terms.calculus.Shifted _terms.losses.Huber _terms.penalties.L1 _terms.polyhedra.Box
    _terms.quadratic.Linear _terms.registered.register _terms.sets.L1Ball _terms.spectral.PSDCone
    _terms.user.Prox _watch.Info""".split(),  # noqa: SIM905
)
def test_classes_and_functions_load_from_where_release_0_1_had_them(path):
    module, name = path.rsplit(".", 1)
    loaded = pickle.loads(f"cpsplit.{module}\n{name}\n.".encode())
    assert loaded is (getattr(ps, name, None) or getattr(ps.linops, name))


@pytest.mark.parametrize("layer", ["portfolio", "estimators"])
def test_applications_pickle_under_their_public_names(layer):
    module = pytest.importorskip(f"psplit.{layer}", exc_type=ImportError)
    for name in module.__all__:
        found = pickle.dumps(getattr(module, name), protocol=0)
        assert found.startswith(f"cpsplit.{layer}\n{name}\n".encode())


def test_a_portfolio_loads_where_nothing_has_been_imported():
    code = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    given = (DATA / "results-v1.pickle").read_bytes()
    subprocess.run([sys.executable, "-c", code], input=given, check=True)


def test_a_later_format_is_refused():
    restore, (version, *rest) = ps.L1().__reduce__()
    with pytest.raises(ValueError, match="upgrade psplit"):
        restore(version + 1, *rest)
