"""pandas objects are matched by label: shuffling any one argument changes no answer."""

import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psplit as ps
from psplit import linops, portfolio

pd = pytest.importorskip("pandas")

N = 4
R = np.random.default_rng(0)
B, U, SIGNS = R.standard_normal(N), R.uniform(0.2, 0.6, N), np.array([1.0, -1, -1, 1])
M, F = R.standard_normal((N, N)), R.standard_normal((N, N))
P = M.T @ M
PULL = ps.register(
    "labelled_pull", grad=lambda v, to, by: by * (v - to), parameters={"to": 0.0, "by": 1.0}
)


class Labeller:
    """Makes pandas objects, with one axis of one of them shuffled or spoilt."""

    def __init__(self, kind, chosen=-1, spoil=None):
        self.kind, self.chosen, self.spoil, self.axes = kind, chosen, spoil, 0

    def _axis(self, space):
        index = (
            pd.RangeIndex(N)
            if self.kind == "default"
            else pd.Index([f"{space}{k}" for k in range(N)])
        )
        self.axes += 1
        if self.axes - 1 != self.chosen:
            return index, slice(None)
        order = [2, 0, 3, 1]
        return (self.spoil or (lambda own: own))(index[order]), order

    def vector(self, values, space="x"):
        index, order = self._axis(space)
        return pd.Series(values[order], index)

    def matrix(self, values, rows="r", columns="x"):
        (index, down), (names, across) = self._axis(rows), self._axis(columns)
        return pd.DataFrame(values[down][:, across], index, names)


def behind(G, v):
    return ps.SquaredError(v(B, "r")) @ G


TERMS = {
    "SquaredError": lambda v, m: ps.SquaredError(v(B), v(U)),
    "Tweedie": lambda v, m: ps.Tweedie(v(U), 1.5, v(U + 1)),
    "SquaredError of a row": lambda v, m: ps.SquaredError(v(B).to_frame().T, v(U).to_frame()),
    "SquaredError nullable": lambda v, m: (
        ps.SquaredError(v(B).astype("Float64")) @ m(M, "x").astype("Float64")
    ),
    "Huber": lambda v, m: ps.Huber(v(B), v(U), v(2 * U)),
    "AbsoluteError": lambda v, m: ps.AbsoluteError(v(B), v(U)),
    "Quantile": lambda v, m: ps.Quantile(v(B), v(U), v(2 * U)),
    "Power": lambda v, m: ps.Power(3, v(B), v(U)),
    "Poisson": lambda v, m: ps.Poisson(v(U), v(2 * U)),
    "Multinomial": lambda v, m: (
        ps.Multinomial(v(np.array([0, 1, 1, 0]), "r"), v(U, "r"))
        @ linops.Kronecker(m(M, "r", "c"), linops.Identity(2))
        @ np.vstack([M, F])
    ),
    "Logistic": lambda v, m: ps.Logistic(v(SIGNS), v(U)),
    "PiecewiseLinear": lambda v, m: ps.PiecewiseLinear(
        v(B).to_frame(), v(U).to_frame().assign(more=9.0)
    ),
    "Hinge": lambda v, m: ps.Hinge(v(SIGNS), v(U)),
    "SquaredHinge": lambda v, m: ps.SquaredHinge(v(SIGNS), v(U)),
    "Quadratic": lambda v, m: ps.Quadratic(m(P, "x"), v(B)),
    "Linear": lambda v, m: ps.Linear(v(B)),
    "L1": lambda v, m: 2 * ps.L1(v(U)),
    "ElasticNet": lambda v, m: ps.ElasticNet(v(U), v(U[::-1])),
    "Monomial": lambda v, m: ps.Monomial(3, v(U)),
    "NegEntropy": lambda v, m: ps.NegEntropy(v(U)),
    "GroupL2": lambda v, m: ps.GroupL2(
        v(np.array([7, 3, 7, 5])), pd.Series({7: 0.1, 3: 0.5, 5: 0.9})
    ),
    "TotalVariation": lambda v, m: ps.TotalVariation(N, v(U / 4)),
    "Box": lambda v, m: ps.Box(v(-U / 2), v(U)),
    "Halfspace": lambda v, m: ps.Halfspace(v(B), -1),
    "Hyperplane": lambda v, m: ps.Hyperplane(v(B), -1),
    "L2Ball": lambda v, m: ps.L2Ball(0.3, v(B)),
    "AffineSet": lambda v, m: ps.AffineSet(m(M), v(B, "r")),
    "Shifted": lambda v, m: ps.Shifted(ps.L1(v(U)), v(B)),
    "Conjugate": lambda v, m: ps.Conjugate(ps.Box(v(-U), v(U / 2))),
    "SeparableSum": lambda v, m: ps.SeparableSum(
        [(slice(0, N), ps.SquaredError(v(B)) + ps.L1(v(U)))]
    ),
    "SeparableSum of masks": lambda v, m: ps.SeparableSum(
        [(v(SIGNS > 0), ps.Simplex()), (v(B > 0), ps.L1())]
    ),
    "Monotone": lambda v, m: ps.Monotone(m(M - M.T, "x"), offset=v(B)),
    "registered": lambda v, m: PULL(v(B), v(U)),
    "sum": lambda v, m: (ps.SquaredError(v(B, "r")) + ps.L1(v(U, "r"))) @ m(M),
    "Product": lambda v, m: behind(linops.Product(m(M, "r", "c"), m(F, "c")), v),
    "adjoint": lambda v, m: behind(linops.Product(m(M, "x", "c"), m(F, "c", "r")).T, v),
    "Diagonal": lambda v, m: ps.SquaredError(v(B)) @ linops.Diagonal(v(U)),
    "Selection": lambda v, m: ps.Simplex() @ linops.Selection(v(SIGNS > 0), N),
    "LowRankPlusDiagonal": lambda v, m: ps.Quadratic(
        linops.LowRankPlusDiagonal(m(F, "x", "x"), v(U))
    ),
    "VStack": lambda v, m: ps.SquaredError(1.0) @ linops.VStack([m(M, "x"), m(F, "x")]),
    "HStack": lambda v, m: behind(linops.HStack([m(M), m(F)]), lambda *a: v(*a)) @ np.eye(2 * N, N),
    "Kronecker": lambda v, m: (
        ps.SquaredError(1.0) @ linops.Kronecker(m(M, "x"), np.ones((1, 1))) @ F
    ),
}
# Their last map has no labels, so it meets the columns before it in whatever order those have.
BY_POSITION = {"Multinomial": {3}, "HStack": {1, 3}, "Kronecker": {1}}
NO_VECTORS = {
    *("Term", "Prox", "Smooth", "L2", "LInf", "Simplex", "L1Ball", "SecondOrderCone", "Isotonic"),
    *("NuclearNorm", "NuclearBall", "PSDCone", "NegLogDet", "ExponentialCone", "PowerCone"),
    "SortedL1",  # whose weights go by rank
    *("LinearMap", "Convolution", "Difference", "Gradient", "Identity", "BlockDiagonal"),
}


def model(name, labeller):
    lead = Labeller(labeller.kind).vector(np.array([1.0, -2, 0.5, 3]))
    return ps.SquaredError(lead) + TERMS[name](labeller.vector, labeller.matrix)


@pytest.mark.parametrize("kind", ["text", "default"])
@pytest.mark.parametrize("name", TERMS)
def test_shuffling_one_argument_changes_nothing(name, kind):
    wanted = ps.solve(model(name, plain := Labeller(kind)), tol=1e-9).x
    for chosen in set(range(plain.axes)) - BY_POSITION.get(name, set()):
        problem = model(name, Labeller(kind, chosen))
        assert_allclose(ps.solve(problem, tol=1e-9).x, wanted, atol=1e-5, err_msg=f"axis {chosen}")
        if name != "registered":
            assert_allclose(
                ps.solve(pickle.loads(pickle.dumps(problem)), tol=1e-9).x, wanted, atol=1e-5
            )


def test_no_term_or_map_is_forgotten():
    classes = {
        name
        for module, base in ((ps, ps.Term), (linops, linops.LinearMap))
        for name in module.__all__
        if inspect.isclass(kind := getattr(module, name)) and issubclass(kind, base)
    }
    assert classes - {name.split()[0] for name in TERMS} == NO_VECTORS


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda index: index.insert(1, "typo")[:-1], "unknown label 'typo'"),
        (lambda index: index[[0, 1, 2, 0]], "repeats the label '[xr]2'"),
        (lambda index: index[[0, 1, 2, 0]], "(missing|unknown) .*label '[xr]1'"),
    ],
)
@pytest.mark.parametrize(
    "name", ["Huber", "AffineSet", "Monotone", "LowRankPlusDiagonal", "sum", "Diagonal"]
)
def test_a_wrong_label_is_named(name, spoil, words):
    model(name, plain := Labeller("text"))
    with pytest.raises(ValueError, match=words):
        ps.solve(model(name, Labeller("text", plain.axes - 1, spoil)))


def qp(v, m):
    P_ = m(np.triu(P), "x")
    return pd.Series(ps.solve_qp(P_, v(B), m(M), v(-U, "r"), v(U / 9, "r"), tol=1e-9).x, P_.index)


def blocks(v, m):
    lead = v(U)
    parts = [
        ps.Block(smooth=ps.SquaredError(lead)),
        ps.Block(ps.L1(v(U, "r")), ps.Huber(v(B, "r")), m(M)),
    ]
    return pd.Series(ps.solve(parts, method="ps1f", tol=1e-9).x, lead.index)


def start(v, m):
    lead = v(U)
    return pd.Series(
        ps.solve(ps.SquaredError(lead), x0=v(B), method="ps1f", tol=0, max_iter=1).x, lead.index
    )


def evaluation(v, m):
    term, t = ps.Huber(v(B), v(U)), v(U[::-1])
    behind_a_map = ps.L1(0.1) @ m(M, "x")
    return pd.Series(
        term(t) + (term + ps.Linear(v(U)))(t) + term.grad(t) + term.prox(t) + behind_a_map.prox(t),
        t.index,
    )


def allocation(v, m):
    groups = {"mask": (v(SIGNS > 0), 0.6, None), "marks": (v((B > 0).astype(int)), None, 0.9)}
    limits = {"bounds": (v(U / 9), v(2 * U)), "current": v(U), "costs": v(U / 9), "groups": groups}
    return portfolio.mean_variance(m(P, "x"), v(B), **limits).weights


def factors(v, m):
    return portfolio.min_variance(
        portfolio.FactorModel(m(F, "x", "f"), v(U), m(P, "f", "f"))
    ).weights


def regression(v, m):
    estimators = pytest.importorskip("psplit.estimators", exc_type=ImportError)
    X = m(M)
    fit = estimators.SparseGroupLasso(
        v(np.array([1, 0, 1, 0])), 0.01, group_weights=pd.Series({1: 3.0, 0: 1.0})
    )
    rows = v(B, "r"), v(U, "r")
    if X.index.equals(pd.RangeIndex(len(X))):  # such rows are paired by position
        rows = [each.sort_index() for each in rows]
    return pd.Series(fit.fit(X, *rows).coef_, X.columns)


@pytest.mark.parametrize("kind", ["text", "default"])
@pytest.mark.parametrize("run", [qp, blocks, start, evaluation, allocation, factors, regression])
def test_every_entry_point_matches_labels(run, kind):
    plain = Labeller(kind)
    wanted = run(plain.vector, plain.matrix)
    for chosen in range(plain.axes):
        labeller = Labeller(kind, chosen)
        assert_allclose(
            run(labeller.vector, labeller.matrix).sort_index(),
            wanted,
            atol=1e-5,
            err_msg=f"axis {chosen}",
        )


def test_the_default_index_goes_by_position_beside_other_labels():
    for index in (list("dcba"), [7, 5, 3, 1]):
        assert_allclose(
            ps.solve(ps.SquaredError(pd.Series(B)) + ps.Linear(pd.Series(U, index))).x,
            B - U,
            atol=1e-6,
        )


def test_missing_values_are_named():
    with pytest.raises((TypeError, ValueError), match=r"SquaredError: b .*(NA|NaN)"):
        ps.SquaredError(pd.Series([1, None], dtype="Float64"))


def test_the_first_labels_lead_where_others_have_none():
    S, names = np.diag([1.0, 4, 4]), ["a", "b", "c"]
    mean = pd.Series({"c": 0.03, "b": 0.02, "a": 0.01})
    weights = portfolio.min_variance(pd.DataFrame(S, columns=names), mean).weights
    assert_allclose(weights[names], [2 / 3, 1 / 6, 1 / 6])
    bounds = pd.Series({"a": 0.0, "b": 0.0}), pd.Series({"b": 1.0, "a": 0.2})
    assert_allclose(portfolio.min_variance(np.eye(2), bounds=bounds).weights, [0.2, 0.8])
    rows = [pd.Series([1.0, 2.0]), pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"b": 2.0, "a": 1.0})]
    assert ps.Each(rows).array.tolist() == [[1, 2]] * 3


def test_labels_reach_the_value_of_a_sum_and_the_parts_of_a_shifted_one():
    problem = ps.SquaredError(pd.Series({"a": 9.0, "b": 0.0})) + ps.L1([1.0, 5.0])
    assert problem(pd.Series({"b": 0.0, "a": 8.0})) == 8.5
    loss = ps.SquaredError(pd.Series({"a": 9.0, "b": 9.0}))
    parts = ps.SeparableSum([(slice(0, 2), ps.L1(pd.Series({"b": 5.0, "a": 1.0})))])
    assert_allclose(ps.solve(loss + ps.Shifted(parts, 0.0)).x, [8, 4], rtol=1e-5)


def test_groups_as_a_column_a_mask_or_misspelt(rng):
    assert ps.GroupL2(np.array([[0], [0], [1], [1]]))([3.0, 4.0, 0.0, 0.0]) == 5
    lasso = pytest.importorskip("psplit.estimators").SparseGroupLasso
    X = pd.DataFrame(rng.standard_normal((50, 3)), columns=[2, 0, 1])
    mask = pd.Series([True, False, False], X.columns)
    coef = lasso([mask], 5.0, l1_ratio=0).fit(X, X.sum(axis=1)).coef_
    assert (coef == 0).tolist() == mask.tolist()
    with pytest.raises(ValueError, match="label"):
        lasso({"C": 0, "B": 0, "A": 1}).fit(X.set_axis([*"abc"], axis=1), X.sum(axis=1))
