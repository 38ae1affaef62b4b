import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import psplit as ps
from bench import workloads
from tests import reference


def projections(count, n=None):
    """Return problems whose answers are known from the sorting formula, and those answers."""
    rng = np.random.default_rng(0)
    points = [rng.standard_normal(n or rng.integers(2, 40)) for _ in range(count)]
    problems = [ps.SquaredError(t) + ps.Simplex() for t in points]
    return problems, [reference.project_simplex(t) for t in points]


@pytest.mark.parametrize("run", [ps.solve_batch, ps.solve_path, ps.solve_iter])
def test_any_shapes_come_back_in_order(run):
    problems, answers = projections(700)
    for result, x in zip(run(iter(problems)), answers, strict=True):
        assert_allclose(result.x, x, atol=1e-7)
    assert list(run([])) == []


def test_fields_as_arrays():
    problems, answers = projections(5, 8)
    results = ps.solve_batch(problems)
    assert_allclose(results.x, answers, atol=1e-7)
    assert results.objective.tolist() == [result.objective for result in results]
    assert (results.status == "solved").all()
    assert repr(results[1:3]) == "<BatchResult of 2: 2 solved>"
    assert isinstance(ps.solve_batch(projections(5)[0]).x, list)


@pytest.mark.parametrize("run", [ps.solve_batch, ps.solve_path])
def test_scheduling_changes_no_bit(run):
    data = list(workloads.independent_batch(60, 40))
    problems = [ps.Quadratic(P, q) + ps.Box(0, 0.1) + ps.Hyperplane(1, 1) for P, q in data]
    one, two, five = (run(problems, threads=threads).x for threads in (1, 2, 5))
    assert_array_equal(one, two)
    assert_array_equal(one, five)
    if run is ps.solve_batch:
        assert_array_equal(one, [ps.solve(problem).x for problem in problems])


@pytest.mark.parametrize("run", [ps.solve_batch, ps.solve_path, ps.solve_iter])
def test_a_failure_costs_only_its_own_answer(run):
    problems, answers = projections(6, 10)
    problems[1] += ps.Box(0.2)
    problems[3] += ps.Prox(lambda t, rho: 1 / 0)
    with pytest.warns(ps.ConvergenceWarning, match="2 of 6 .* problem 1: infeasible") as caught:
        results = list(run(problems))
    assert len(caught) == 1
    assert (results[1].status, results[3].status) == ("infeasible", "numerical_error")
    assert isinstance(results[3].error, ZeroDivisionError)
    assert results[3].error.__traceback__ is not None
    for k in (0, 2, 4, 5):
        assert_allclose(results[k].x, answers[k], atol=1e-7)


@pytest.mark.parametrize("run", [ps.solve_batch, ps.solve_path, ps.solve_iter])
def test_bad_input_names_the_problem(run):
    problems, _ = projections(4, 3)
    problems[2] += ps.L1([1, 2])
    with pytest.raises(ValueError, match="problem 2: L1"):
        list(run(problems))
    with pytest.raises(TypeError, match="use solve"):
        run(problems[0])
    with pytest.raises(TypeError, match="did you mean 'progress'"):
        run(problems, progres=True)


def test_starts_for_each_problem():
    problems = [workloads.Portfolio.random(60, 1.5, seed).problem() for seed in range(4)]
    cold = ps.solve_batch(problems, tol=1e-9)
    warm = ps.solve_batch(problems, warm_start=[None, *cold[1:]])
    assert (warm.iterations[1:] <= 3).all()
    assert warm.iterations[0] > 3
    assert (ps.solve_batch(problems, x0=cold.x).iterations <= 3).all()
    with pytest.raises(ValueError, match="3 entries, but there are 4"):
        ps.solve_batch(problems, warm_start=cold[1:])


def test_a_shared_matrix(rng):
    model, A = workloads.Portfolio.random(1100), rng.standard_normal((900, 800)).astype(np.float32)
    risk = 2 * ps.Quadratic(model.Q)
    problems = [risk + ps.Linear(1e-4 * q) + ps.Simplex() for q in rng.standard_normal((6, 1100))]
    problems += [ps.Huber(b) @ A + ps.L1(5.0) for b in rng.standard_normal((5, 900))]
    results = ps.solve_batch(problems)
    assert_allclose(results.objective, [ps.solve(p).objective for p in problems], rtol=1e-6)
    assert_array_equal(results.objective, ps.solve_batch(problems, threads=1).objective)


def test_a_path_follows_the_published_frontier():
    mean, C, points = workloads.frontier(5)
    base = 2 * ps.Quadratic(C) + ps.Simplex()
    problems = [base + ps.Halfspace(-mean, -target) for target in points[:, 0]]
    path = ps.solve_path(problems)
    assert_allclose(path.objective, points[:, 1], rtol=1e-5)
    assert path.iterations.mean() < ps.solve_batch(problems[::40]).iterations.mean()


def test_a_stream_is_read_lazily():
    read = itertools.count()
    endless = (ps.SquaredError([float(k)]) for k in read)
    first = list(itertools.islice(ps.solve_iter(endless, threads=2), 300))
    assert_allclose([result.x[0] for result in first], range(300), atol=1e-6)
    assert next(read) < 1000


@pytest.mark.parametrize("run", [ps.solve_batch, ps.solve_path, ps.solve_iter])
def test_progress_bar(run, capsys):
    list(run(projections(7)[0], progress=True))
    assert "7/7" in capsys.readouterr().err


def test_a_callback_knows_its_problem():
    problems = [workloads.Portfolio.random(30).problem()] * 3
    results = ps.solve_batch(problems, callback=lambda info: info.index == 1)
    assert results.status.tolist() == ["solved", "stopped", "solved"]


@pytest.mark.parametrize("run", [ps.solve_batch, ps.solve_path])
@pytest.mark.parametrize("count", [127, 128, 129, 160, 333])
def test_solving_starts_while_problems_still_arrive(run, count):
    def problems():
        return (ps.SquaredError([k, -k, 0.5]) + ps.L1() for k in range(count))

    one, three = run(problems(), threads=1), run(problems(), threads=3)
    shrunk = np.maximum(np.arange(count) - 1, 0)
    assert_allclose(one.x, np.outer(shrunk, [1, -1, 0]), atol=1e-5)
    assert one.x.tobytes() == three.x.tobytes() == run(list(problems())).x.tobytes()


@pytest.mark.parametrize("run", [ps.solve_batch, ps.solve_path])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_late_fault_in_the_input_ends_the_batch(run, threads):
    def problems(last):
        yield from [ps.SquaredError([1.0])] * 300
        yield last()

    with pytest.raises(TypeError, match="problem 300") as caught:
        run(problems(lambda: "text"), threads=threads)
    assert all(result is None or result.success for result in caught.value.results)
    with pytest.raises(ZeroDivisionError):
        run(problems(lambda: 1 / 0), threads=threads)
    assert len(run(problems(lambda: ps.SquaredError(ps.solve(ps.Box([1.0])).x)), threads)) == 301
