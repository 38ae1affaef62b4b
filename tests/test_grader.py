"""The grader's problems have the answers that it says, and it fails answers that are wrong."""

import dataclasses
import itertools
import types

import numpy as np
import pytest
from numpy.linalg import norm

import psplit as ps
from tests import catalogue, grading, graphs, planted, planted_maps
from tests.planted import Planted, Recipe

cp = pytest.importorskip("cvxpy")
from tests import dcp_grading, random_stacks, raw_regressions, rewritings, tall_data  # noqa: E402

pytestmark = pytest.mark.skipif(not grading.HAS_WIDE, reason="long double is only a double here")


def recipes(wanted, count):
    return list(itertools.islice(filter(wanted, map(Recipe.draw, range(20_000))), count))


def names(recipe):
    return {recipe.anchor, *(name for name, _ in recipe.terms)}


def answer(case, x=None, status="solved", **fields):
    x = np.asarray(case.x if x is None else x, float)
    return types.SimpleNamespace(status=status, x=x, **{"objective": case.truth.optimum, **fields})


def plain_recipe(**changes):
    lasso = Recipe(
        *(0, "tall", "squared_error", "target", (("l1", False),), 16),
        *(False, False, 1.0, 0, 0.0, 0, "none"),
    )
    return dataclasses.replace(lasso, **changes)


# The generators


def test_the_whole_catalogue_is_planted():
    assert set(catalogue.ROWS) <= set(graphs.ROWS)
    assert set().union(*(names(Recipe.draw(seed)) for seed in range(1000))) == set(graphs.ROWS)


@pytest.mark.filterwarnings("ignore::psplit.ConvergenceWarning")
@pytest.mark.parametrize("name", graphs.ROWS)
def test_each_point_is_on_its_graph(name, rng):
    for trial in range(8):
        own = trial % 2 or name in graphs.PICKY
        v = graphs.point(name if own else rng.choice(["l1_ball", "box"]), rng, 16)
        piece = graphs.ROWS[name](rng, v)
        s = {"none": 1.0, "one": 4.0, "each": 2.0 ** rng.integers(-1, 2, 16)}[piece.units]
        o = rng.standard_normal(16) if piece.shifts else 0.0
        term = piece.make(s, o) if piece.shifts else piece.make(s)
        at = (v + o) * s
        if name == "user_smooth":
            assert np.allclose(term.grad(at), piece.y)
        else:
            assert np.allclose(term.prox(at + piece.y / s), at, atol=1e-4)
        for step in (1e-3, 1):
            outside = at + step * rng.standard_normal(16)
            near = term.prox(outside) if piece.excess or name in graphs.PICKY else outside
            u = near / s - o
            assert piece.value(u) >= piece.value(v) + piece.y @ (u - v) - 1e-9
            if piece.excess:
                assert np.max(piece.excess(u, np.ones(16))) < 1e-9
            if name not in catalogue.SETS and name != "finite_box":
                assert piece.value(u) == pytest.approx(term(near))
            elif not np.allclose(near, outside):
                assert np.max(piece.excess(outside / s - o, np.ones(16))) > 0


@pytest.mark.parametrize("sparse", [False, True])
def test_maps_are_as_ill_conditioned_as_asked(sparse, rng):
    x = rng.standard_normal(36)
    for m, condition in itertools.product((16, 36, 120), (1e2, 1e8)):
        G = planted_maps.conditioned(rng, m, x, condition, 1, sparse)
        sigma = np.linalg.svd(G.toarray() if sparse else G, compute_uv=False)
        assert 0.1 < sigma[0] / sigma[-1] / condition < 10
        assert m < x.size or norm(G @ x) < 20 * sigma[-1] * norm(x)


def test_the_planted_point_is_optimal_in_the_users_units():
    for case in map(Planted, recipes(lambda r: r.n < 1000, 300)):
        if case.truth.status == "optimal":
            assert case.truth.blur <= planted.MOST_BLUR * case.truth.size
            value, violation = case.measure(case.x)
            assert abs(value - case.truth.optimum) <= case.truth.blur + 1e-14 * case.truth.parts
            assert violation < 1e-12
            pulls = [abs(part.pull(case.n)).max() for part in case.plain.parts]
            assert abs(case.plain.pull()).max() <= 1e-13 * case.recipe.condition * max(10, *pulls)
            if not any(part.piece.excess for part in case.plain.parts):
                assert case.grade(answer(case, objective=case.problem(case.x))) == "solved"


_TWINS = {
    "Composed": lambda t, v: twin(t.term, t.G.toarray() @ v),
    "Shifted": lambda t, v: twin(t.term, v - t.offset),
    "Scaled": lambda t, v: [
        p if isinstance(p, cp.Constraint) else t.factor * p for p in twin(t.term, v)
    ],
    "Linear": lambda t, v: [t.c @ v],
    "Quadratic": lambda t, v: [cp.quad_form(v, t.P.toarray(), True) / 2 + t.q @ v],
    "SquaredError": lambda t, v: [cp.sum(cp.multiply(t.weight, cp.square(v - t.b))) / 2],
    "AbsoluteError": lambda t, v: [cp.sum(cp.multiply(t.weight, cp.abs(v - t.b)))],
    "Logistic": lambda t, v: [t.weight @ cp.logistic(-cp.multiply(t.y, v))],
    "Hinge": lambda t, v: [t.weight @ cp.pos(1 - cp.multiply(t.y, v))],
    "L1": lambda t, v: [cp.sum(cp.multiply(t.weight, cp.abs(v)))],
    "Halfspace": lambda t, v: [t.a @ v <= t.b],
    "Simplex": lambda t, v: [v >= 0, cp.sum(v) == t.total],
    "L2Ball": lambda t, v: [cp.norm(v - t.center) <= t.radius],
    "Box": lambda t, v: [
        sign * v[kept] <= sign * np.broadcast_to(bound, v.size)[kept]
        for sign, bound in ((-1, t.lower), (1, t.upper))
        if (kept := np.broadcast_to(np.isfinite(bound), v.size)).any()
    ],
}
_WITH_TWINS = {
    *("linear", "quadratic", "squared_error", "absolute_error", "logistic", "hinge", "l1"),
    *("halfspace", "simplex", "l2_ball", "box", "finite_box"),
}


def twin(term, v):
    """Read the data back from a term, as CVXPY expressions and constraints."""
    return _TWINS[type(term).__name__](term, v)


@pytest.mark.parametrize("shape", planted._SHAPES)
def test_clarabel_agrees_on_tame_problems(shape):
    chosen = recipes(
        lambda r: r.shape == shape and r.n < 40 and names(r) <= _WITH_TWINS,
        40 if shape == "tall" else 5,
    )
    assert chosen
    for recipe in chosen:
        limits = {"condition": 100.0, "level": 10.0, "spread": 4}
        tame = {name: min(getattr(recipe, name), most) for name, most in limits.items()}
        case = Planted(dataclasses.replace(recipe, **tame))
        x = cp.Variable(case.n)
        objective, constraints = catalogue.split([p for t in case.problem for p in twin(t, x)])
        status, optimum = catalogue.clarabel(objective / case.factor, constraints)
        assert status == case.truth.status, recipe
        if status == "optimal":
            error = optimum * case.factor + case.problem.constant - case.truth.optimum
            assert abs(error) < 1e-6 * case.truth.parts, recipe


def test_raw_least_squares_agrees_with_numpy():
    cases = map(raw_regressions.RawRegression, range(100))
    plain = ("squares", "none", "none")
    cases = [c for c in cases if (c.recipe.loss, c.recipe.penalty, c.recipe.constraint) == plain]
    assert cases
    for case in cases:
        centred, y = case.X[:, 1:] - case.X[:, 1:].mean(axis=0), case.y - case.recipe.level
        tidy = np.c_[case.X[:, 0], centred / centred.std(axis=0)]
        residual = tidy @ np.linalg.lstsq(tidy, y, rcond=None)[0] - y
        assert case.truth.optimum == pytest.approx(residual @ residual / 2, rel=1e-7)


# The grade


@pytest.mark.parametrize("seed", range(20))
def test_a_raw_fit_passes_and_a_wrong_one_fails(seed):
    case = raw_regressions.RawRegression(seed)
    assert case.grade(answer(case)) == "solved"
    assert case.grade(answer(case, case.x + case.W[:, -1])).startswith("false")
    if case.rows is None:
        assert case.grade(answer(case, objective=case.problem(case.x.astype(float)))) == "solved"


def test_a_point_that_is_off_along_a_weak_direction_fails():
    case = Planted(plain_recipe(condition=1e8, weak=1, spread=20))
    assert case.grade(answer(case)) == "solved"
    assert case.grade(answer(case, 0.9 * case.x)).startswith("false: the objective at x")
    assert case.grade(answer(case, np.nan * case.x)).startswith("false")


@pytest.mark.parametrize("constant", ["none", "large", "cancelling"])
def test_the_reported_objective_is_judged_with_its_constant(constant):
    case = Planted(plain_recipe(constant=constant))
    for error in (-2e-4, 2e-4, np.nan):
        wrong = answer(case, objective=case.truth.optimum * (1 + error))
        assert case.grade(wrong).startswith("false: the reported")
    assert case.grade(answer(case, objective=case.truth.optimum * (1 + 5e-5))) == "solved"


def test_a_violated_row_fails_however_small_its_unit():
    case = Planted(plain_recipe(terms=(("simplex", False),), spread=20))
    x = case.x.copy()
    least = np.argmin(np.where(x == 0, case.units, np.inf))
    x[least] = -3e-5 * case.units[least]
    assert abs(x[least]) < 1e-7 * abs(x).max()
    assert case.grade(answer(case, x)).startswith("false: a row")


@pytest.mark.parametrize(
    ("shape", "right"),
    [
        ("far_corner", "solved"),
        ("far_wedge", "solved"),
        ("clash", "infeasible"),
        ("ray", "unbounded"),
    ],
)
def test_only_the_right_status_passes(shape, right):
    case = Planted(recipes(lambda r: r.shape == shape, 1)[0])
    for status in ("solved", "infeasible", "unbounded"):
        verdict = case.grade(answer(case, status=status)).partition(":")[0]
        assert verdict == ("solved" if status == right else "false")
    assert case.grade(answer(case, status=ps.Status.stalled)) == "unsolved: stalled"


def test_a_bound_above_the_optimum_fails_whatever_the_status():
    case = Planted(plain_recipe())
    optimum, size = case.truth.optimum, case.truth.size
    for status, bound in itertools.product(
        ("solved", "max_iter"), (optimum + 1e-10 * size, np.nan)
    ):
        assert "lower bound" in case.grade(answer(case, status=status, lower_bound=bound))
    for bound, tight in ((None, False), (optimum - 1e-3 * size, False), (optimum, True)):
        assert case.grade(answer(case, lower_bound=bound)) == "solved"
        assert grading.bound_is_tight(case.truth, answer(case, lower_bound=bound)) == tight
    unbounded = Planted(recipes(lambda r: r.shape == "ray", 1)[0])
    assert "lower bound" in unbounded.grade(answer(unbounded, status="stalled", lower_bound=-1e30))


def test_a_wrong_member_of_a_stack_fails():
    members = random_stacks.RandomStack(0).members + random_stacks.RandomStack(1).members
    assert {"optimal", "infeasible"} <= {member.truth.status for member in members}
    for member in members:
        far = np.full(member.q.size, 1e3)
        for status in ("solved", "infeasible", "unbounded"):
            is_right = status == member.truth.status
            claim = answer(member, far, status, objective=member.truth.optimum + 1)
            assert member.grade(claim).startswith("solved" if is_right else "false")


def test_a_tall_fit_that_is_off_fails():
    fit = tall_data.TallFit(0)
    x = fit.solve().x
    assert fit.grade(answer(fit, x)) == "solved"
    assert fit.grade(answer(fit, x + 0.1)).startswith("false: the objective at x")


@pytest.mark.parametrize("seed", range(9))
def test_a_rewriting_that_changes_the_answer_fails(seed):
    drawn = map(rewritings.Rewritten, range(seed, 900, len(rewritings.CHANGES)))
    own = next(own for own in drawn if own.answer[0] == "optimal")
    own.terms.append(ps.SquaredError(1e3, 1.0))
    assert own.grade(own.solve()).startswith("false")


@pytest.mark.parametrize("fault", ["value", "row", "dual", "bound", "status"])
def test_a_wrong_answer_to_a_cvxpy_model_fails(fault, monkeypatch):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x[0] + 2)), [x >= 1])
    known = dcp_grading.reference(problem)
    assert dcp_grading.grade(problem, known) == "solved"
    right = ps.Workspace.solve

    def wrong(workspace, total, **options):
        result = right(workspace, total, **options)
        changes = {
            "value": {"x": result.x + 0.01},
            "row": {"x": np.array([1, 0.9])},
            "dual": {"duals": [2 * y for y in result.duals]},
            "bound": {"lower_bound": 9.01},
            "status": {"status": ps.Status.infeasible},
        }[fault]
        names = (
            "x",
            "duals",
            "lower_bound",
            "status",
            "objective",
            "time",
            "iterations",
            "message",
        )
        return types.SimpleNamespace(**{name: getattr(result, name) for name in names} | changes)

    monkeypatch.setattr(ps.Workspace, "solve", wrong)
    assert dcp_grading.grade(problem, known, warm_start=False).startswith("false")
