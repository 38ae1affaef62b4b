"""Named terms, and prices, which are held to differences of the optimum."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import psplit as ps

R = np.random.default_rng(0)
N, STEP = 6, 1e-4
A, B, M = R.standard_normal((9, N)), 3 * R.standard_normal(9), R.standard_normal((3, N))
FIT = ps.SquaredError(B) @ A
LIMITS = {  # as a function of how far each limit is raised, and the number of its limits
    "bounds": (lambda t: ps.Box(t - 0.2, t + 0.3), N),
    "rows": (lambda t: ps.Box(t - 0.2, t + 0.3) @ M, 3),
    "fused rows": (lambda t: ps.Box(upper=t - 3) @ M[:2], 2),
    "simplex": (lambda t: ps.Simplex(2 + t), 0),
    "halfspace": (lambda t: ps.Halfspace(M[0], t - 9), 0),
    "idle halfspace": (lambda t: ps.Halfspace(M[0], t + 99), 0),
    "uniform hyperplane": (lambda t: ps.Hyperplane(2.0, t + 1), 0),
    "mapped hyperplane": (lambda t: 3 * ps.Hyperplane(B[:3], t + 1) @ M, 0),
    "L1 ball": (lambda t: ps.Shifted(ps.L1Ball(0.5 + t), M[0]), 0),
    "L2 ball": (lambda t: ps.L2Ball(0.5 + t, 1.0) @ M, 0),
    "nuclear ball": (lambda t: ps.NuclearBall((2, 3), 0.5 + t), 0),
    "affine set": (lambda t: ps.AffineSet(M, t + 1), 3),
    "sparse affine set": (lambda t: ps.AffineSet(scipy.sparse.csr_array(M), t + 1), 3),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_price_is_the_slope_of_the_optimum(name):
    limit, rows = LIMITS[name]
    rises = STEP * np.eye(rows) if rows else [STEP]
    slopes = [
        np.subtract(*(ps.solve(FIT + limit(t), tol=1e-11).objective for t in (rise, -rise)))
        for rise in rises
    ]
    result = ps.solve(FIT + limit(0 * rises[0]).named(name), tol=1e-10)
    assert list(result.prices) == [name]
    assert np.shape(result.prices[name]) == ((rows,) if rows else ())
    assert_allclose(np.ravel(result.prices[name]), np.divide(slopes, 2 * STEP), 1e-4, 1e-4)
    assert np.any(result.prices[name]) != name.startswith("idle")


@pytest.mark.parametrize("executor", [None, ThreadPoolExecutor(2)], ids=["here", "in chunks"])
@pytest.mark.parametrize("name", LIMITS)
def test_a_stack_has_the_prices_of_its_members(name, executor):
    limit, rows = LIMITS[name]
    rises = np.outer([0, 0.1, 0.2], np.ones(rows)) if rows else np.array([0, 0.1, 0.2])
    members = ps.solve_batch([FIT + limit(t).named(name) for t in rises], tol=1e-9)
    stack = ps.solve_batch(FIT + limit(ps.Each(rises)).named(name), executor=executor, tol=1e-9)
    for found in (stack, pickle.loads(pickle.dumps(stack))):
        assert_allclose(found.prices[name], members.prices[name], 1e-5, 1e-5)
        assert_allclose(found[2].prices[name], members[2].prices[name], 1e-5, 1e-5)


def test_a_name_changes_nothing_else():
    ball = ps.L2Ball(0.5)
    plain, named = (ps.solve(FIT + own) for own in (ball, ball.named("risk")))
    assert (plain.x.tobytes(), plain.prices, ball.name) == (named.x.tobytes(), {}, None)
    assert_allclose(np.hstack(plain.duals), np.hstack(named.duals))
    assert ("risk" in named.plan, "L2Ball" in named.plan) == (True, False)
    assert (type(ball.named("risk")), ball.named("risk").radius) == (ps.L2Ball, 0.5)
    assert pickle.loads(pickle.dumps(named)).prices == named.prices
    assert ps.solve(FIT.named("fit") + ps.L1().named("sparse")).prices == {}


def test_a_name_stays_with_its_term():
    ball = ps.L2Ball(0.5).named("risk")
    for term in (
        ball @ M,
        2 * (3 * ps.L1()).named("risk"),
        ps.Shifted(ball, 1.0),
        -ps.Linear(B).named("risk"),
    ):
        assert term.name == pickle.loads(pickle.dumps(term)).name == "risk"
    assert repr(ball @ M) == "L2Ball(radius=0.5, center=0).named('risk') @ <Matrix 3x6>"
    assert repr((ps.L1() @ M).named("a")) == "(L1(weight=1) @ <Matrix 3x6>).named('a')"
    model = ps.Parametric(lambda r: FIT + ps.L2Ball(r).named("risk"))
    assert model.solve(0.5).prices == pytest.approx(ps.solve(FIT + ball).prices, rel=1e-3)
    for bad, error in ((3, TypeError), ("", ValueError)):
        with pytest.raises(error, match="a name must"):
            ball.named(bad)


def test_limits_that_share_a_name_share_a_vector():
    rows = R.standard_normal((12, N))
    loop = sum(ps.Halfspace(row, 0.1).named("caps") for row in rows)
    found, wanted = (
        ps.solve(FIT + own, tol=1e-10).prices["caps"]
        for own in (loop, (ps.Box(upper=0.1) @ rows).named("caps"))
    )
    assert_allclose(found, wanted, atol=1e-5)


def test_errors_and_messages_use_names():
    with pytest.raises(ValueError, match=r"caps \(term 1\) needs a variable of length 3"):
        ps.solve(FIT + ps.Box(upper=np.ones(3)).named("caps"))
    clash = FIT + ps.Hyperplane(1.0, 7).named("budget") + ps.Box(upper=1).named("caps")
    result = ps.solve(clash, warn=False)
    assert result.message.startswith(
        "infeasible: no point satisfies budget and caps; in caps, rows"
    )
    assert np.isnan(result.prices["budget"])


def test_the_rows_of_a_fused_box_are_named_as_rows():
    rows = ps.Box([-np.inf, 9], [5, np.inf]) @ np.array([[1.0, -1, 0], [1, 1, 1]])
    assert ps.solve(ps.Box(0, 1) + rows, warn=False).message.endswith("in term 1, row 1")


def test_labels_name_rows_and_prices():
    pd = pytest.importorskip("pandas")
    target = ps.SquaredError(pd.Series({"a": 1.0, "b": 2, "c": 3}))
    sectors = pd.DataFrame([[1.0, 0, 0], [0, 1, 1], [0, 1, 0]], ["oil", "tech", "x"], [*"cab"])
    caps = pd.Series({"x": 9.0, "tech": 9, "oil": 1})
    result = ps.solve(
        target + ps.Box(upper=caps).named("caps") @ sectors + ps.Box(1.5).named("floor"), warn=False
    )
    assert "in caps, row 'oil'; in floor, row 'c'" in result.message
    each = ps.Each(pd.DataFrame([caps, caps + 1], ["ann", "bob"]))
    stack = ps.solve_batch(target + ps.Box(upper=each).named("caps") @ sectors, tol=1e-9)
    assert_allclose(stack.prices["caps"]["oil"][["ann", "bob"]], [-2, -1], atol=1e-6)
    assert stack[0].prices["caps"].to_dict() == pytest.approx(
        {"oil": -2, "tech": 0, "x": 0}, abs=1e-6
    )
    with pytest.warns(ps.ConvergenceWarning, match=r"\(ann\).*in caps, row 'oil'"):
        stack = ps.solve_batch(target + ps.Box(upper=each).named("caps") @ sectors + ps.Box(1.5))
    assert stack.prices["caps"].isna().all(axis=1).tolist() == [True, False]


def test_bad_values_are_found_by_label():
    pd = pytest.importorskip("pandas")
    with pytest.raises(ValueError, match=r"NaN at 'b' \(and 1 more\)"):
        ps.Linear(pd.Series({"a": 1, "b": np.nan, "c": np.nan}))
    with pytest.raises(ValueError, match="holds -1 at 2"):
        ps.L1([1, 0, -1])
    frame = pd.DataFrame([[1, 0], [0, np.inf]], [*"ab"], [*"ab"])
    for make in (ps.Quadratic, lambda own: ps.L1() @ own):
        with pytest.raises(ValueError, match="in row 'b', column 'b'"):
            make(frame)
    with pytest.raises(ValueError, match="in row 1, column 1"):
        ps.L1() @ scipy.sparse.csc_array(frame.to_numpy())


def test_prices_on_a_cluster():
    dask = pytest.importorskip("dask.array")
    X, y = R.standard_normal((30_000, 20)), R.standard_normal(30_000)
    found, wanted = (
        ps.solve(
            ps.Huber(y + 1) @ own
            + ps.Hyperplane(1.0, 1).named("sum")
            + (ps.Box(upper=0.9) @ own).named("caps"),
            tol=1e-9,
        ).prices
        for own in (dask.from_array(X, (10_000, 20)), X)
    )
    assert found["sum"] == pytest.approx(wanted["sum"], rel=1e-2)
    assert_allclose(found["caps"], wanted["caps"], atol=1e-2 * abs(wanted["caps"]).max())
