import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

estimators = pytest.importorskip("psplit.estimators", exc_type=ImportError)
from sklearn import linear_model, model_selection, pipeline, preprocessing  # noqa: E402
from sklearn.utils.estimator_checks import check_estimator  # noqa: E402


@pytest.fixture
def data(rng):
    X = rng.standard_normal((80, 12)) + 1
    return X, X[:, :3] @ [2, -1, 1] + 3 + rng.standard_normal(80), rng.uniform(0.2, 2, 80)


@pytest.mark.parametrize("name", estimators.__all__)
def test_scikit_learns_checks(name):
    results = check_estimator(getattr(estimators, name)(), on_skip=None, on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, scipy.sparse.csc_matrix])
@pytest.mark.parametrize("intercept", [True, False])
def test_agrees_with_the_lasso(data, form, intercept):
    X, y, w = data
    theirs = linear_model.Lasso(0.2, fit_intercept=intercept, tol=1e-12).fit(X, y, w)
    for model in (estimators.SparseGroupLasso(), estimators.FusedLasso(l1_ratio=1)):
        model.set_params(alpha=0.2, fit_intercept=intercept).fit(form(X), y, w)
        assert_allclose(model.predict(form(X)), theirs.predict(X), atol=1e-5)
        assert ((model.coef_ == 0) == (theirs.coef_ == 0)).all()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning:sklearn")
def test_agrees_with_l1_logistic_regression(data):
    X, y, w = data
    labels = np.where(y > 5, "sick", "well")
    theirs = linear_model.LogisticRegression(
        C=0.3, l1_ratio=1, solver="saga", tol=1e-10, max_iter=10**5
    )
    if "penalty" in theirs.get_params():
        theirs.set_params(penalty="elasticnet")
    ours = estimators.SparseGroupLogisticRegression(C=0.3).fit(X, labels, w)
    assert_allclose(ours.predict_proba(X), theirs.fit(X, labels, w).predict_proba(X), atol=1e-5)
    assert (ours.predict(X) == theirs.predict(X)).all()


def test_cross_validation_agrees_with_lasso_cv(data):
    X, y, _ = data
    ours, theirs = (
        estimators.SparseGroupLassoCV().fit(X, y),
        linear_model.LassoCV(tol=1e-12).fit(X, y),
    )
    assert_allclose(ours.alphas_, theirs.alphas_, rtol=1e-7)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)


def test_cross_validation_agrees_with_a_grid_search(data):
    X, y, groups, Cs = data[0], data[1] > 5, np.arange(12) // 3, [0.1, 0.5, 2, 10]
    ours = estimators.SparseGroupLogisticRegressionCV(groups, Cs=Cs).fit(X, y)
    plain = estimators.SparseGroupLogisticRegression(groups)
    search = model_selection.GridSearchCV(plain, {"C": Cs}, scoring="neg_log_loss").fit(X, y)
    assert_allclose(ours.scores_.mean(axis=0), search.cv_results_["mean_test_score"], rtol=1e-5)
    assert_allclose(ours.coef_, search.best_estimator_.coef_, atol=1e-5)


def test_groups_by_name_may_overlap(data):
    pd, cp = pytest.importorskip("pandas"), pytest.importorskip("cvxpy")
    X, y, _ = data
    names, groups = list("abcdefghijkl"), [range(4), range(3, 8), range(8, 12)]
    model = estimators.SparseGroupLasso([[names[j] for j in g] for g in groups], 0.3)
    scaler = preprocessing.StandardScaler(with_std=False).set_output(transform="pandas")
    pipeline.make_pipeline(scaler, model).fit(pd.DataFrame(X, columns=names), y)
    w, b = cp.Variable(12), cp.Variable()
    penalty = cp.norm1(w) + sum(np.sqrt(len(g)) * cp.norm(w[list(g)]) for g in groups)
    cp.Problem(cp.Minimize(cp.sum_squares(X @ w + b - y) / 160 + 0.15 * penalty)).solve(cp.CLARABEL)
    assert_allclose(model.coef_, w.value, atol=2e-4)
    with pytest.raises(ValueError, match="names the column 'a'"):
        model.fit(X, y)


def test_fused_lasso(data):
    cp = pytest.importorskip("cvxpy")
    X, y, _ = data
    w, b = cp.Variable(12), cp.Variable()
    penalty = 0.3 * cp.norm1(w) + 0.7 * cp.norm1(cp.diff(w))
    cp.Problem(cp.Minimize(cp.sum_squares(X @ w + b - y) / 160 + 0.2 * penalty)).solve(cp.CLARABEL)
    model = estimators.FusedLasso(0.2, l1_ratio=0.3).fit(X, y)
    assert_allclose([*model.coef_, model.intercept_], [*w.value, b.value], atol=1e-5)


def test_each_target_gets_its_own_lasso(rng):
    X, weights = rng.standard_normal((80, 10)) + 1, rng.random(80)
    Y = X[:, :3] @ rng.standard_normal((3, 7)) + rng.standard_normal((80, 7))
    ours, theirs = (
        estimators.SparseGroupLasso(alpha=0.1).fit(X, Y, weights),
        linear_model.Lasso(0.1, tol=1e-12).fit(X, Y, weights),
    )
    assert np.allclose(ours.coef_, theirs.coef_, atol=1e-7)
    assert np.allclose(ours.predict(X), theirs.predict(X), atol=1e-6)
