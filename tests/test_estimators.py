import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import psplit as ps

estimators = pytest.importorskip("psplit.estimators", exc_type=ImportError)
import joblib  # noqa: E402
import sklearn  # noqa: E402
from sklearn import linear_model, model_selection, pipeline, preprocessing  # noqa: E402
from sklearn.utils.estimator_checks import check_estimator  # noqa: E402


@pytest.fixture
def data(rng):
    X = rng.standard_normal((80, 12)) + 1
    return X, X[:, :3] @ [2, -1, 1] + 3 + rng.standard_normal(80), rng.uniform(0.2, 2, 80)


@pytest.mark.parametrize("name", estimators.__all__)
def test_scikit_learns_checks(name):
    results = check_estimator(getattr(estimators, name)(), on_skip=None, on_fail=None)
    failed = [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"]
    if "Logistic" in name and sklearn.__version__.startswith("1.6"):
        # That release makes two classes of three by whichever comes first, and then shuffles them.
        failed = [own for own in failed if "sample_weight_equivalence" not in own[0]]
    assert failed == []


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


@pytest.mark.parametrize("name", ["SparseGroupLassoCV", "SparseGroupLogisticRegressionCV"])
def test_a_fold_without_weight_is_left_out(name, data):
    X, y, _ = data
    y, weights = y if "Lasso" in name else y > np.median(y), np.arange(80) >= 20
    splits = list(model_selection.KFold(4).split(X))
    found, wanted = (
        getattr(estimators, name)(cv=own).fit(X, y, weights) for own in (splits, splits[1:])
    )
    assert found.coef_.any()
    assert_allclose(found.coef_, wanted.coef_)
    with pytest.raises(ValueError, match="sample_weight"):
        getattr(estimators, name)(cv=splits[:1]).fit(X, y, weights)


def test_groups_reach_the_splitter(data):
    X, y, weights = data
    splitter, groups = model_selection.GroupKFold(3), np.arange(80) // 7
    wanted = estimators.SparseGroupLassoCV(cv=list(splitter.split(X, y, groups))).fit(X, y, weights)
    with sklearn.config_context(enable_metadata_routing=True):
        model = estimators.SparseGroupLassoCV(cv=splitter).set_fit_request(sample_weight=True)
        pipeline.make_pipeline(model).fit(X, y, sample_weight=weights, groups=groups)
    assert_allclose(model.mse_path_, wanted.mse_path_)
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        model.fit(X, y, groups=groups)


def test_either_librarys_filter_catches_the_warning(data):
    for category in (ps.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
        with pytest.warns(category, match="max_iter"):
            estimators.SparseGroupLasso(np.arange(12) // 3, 0.01, max_iter=1).fit(*data)


def test_n_jobs_counts_as_in_joblib(data, monkeypatch):
    asked, solve = [], ps.solve
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    monkeypatch.setattr(ps, "solve", lambda *a, **k: asked.append(k["threads"]) or solve(*a, **k))
    for jobs in (None, 3, -1, -2, -20):
        estimators.SparseGroupLasso(n_jobs=jobs).fit(*data)
    with joblib.parallel_config(n_jobs=5):
        estimators.SparseGroupLasso().fit(*data)
    assert asked == [None, 3, None, 7, 1, 5]


def test_groups_as_pandas_and_dicts(data):
    pd = pytest.importorskip("pandas")
    X, y = pd.DataFrame(data[0][:, :4], columns=list("abcd")).astype("Float64"), data[1]
    wanted = estimators.SparseGroupLasso([0, 0, -1, 1], 0.3).fit(X, y).coef_
    by_name = {"d": 1, "c": None, "b": 0, "a": 0}
    masks = [[True, True, False, False], X.columns == "d"]
    for groups in (
        pd.Series([0, 0, None, 1], dtype="Int64"),
        by_name,
        pd.Series(by_name, dtype="Int64"),
        masks,
        [{"a", "b"}, {"d"}],
    ):
        assert_allclose(estimators.SparseGroupLasso(groups, 0.3).fit(X, y).coef_, wanted, atol=1e-6)
    with pytest.raises(ValueError, match="unknown label 'D'"):
        estimators.SparseGroupLasso(pd.Series([1, 0, 1, 0], list("caDb"))).fit(X, y)


def test_positive_and_class_weight_are_scikit_learns(data):
    X, y, weights = data
    ours = estimators.SparseGroupLasso(alpha=0.05, positive=True).fit(X, y)
    assert_allclose(
        ours.coef_, linear_model.Lasso(0.05, positive=True, tol=1e-12).fit(X, y).coef_, atol=1e-5
    )
    assert (
        estimators.SparseGroupLassoCV(np.arange(12) // 3, positive=True).fit(X, y).coef_.min() == 0
    )
    labels = np.where(y > np.quantile(y, 0.8), "high", "low")
    for given in ("balanced", {"high": 3.0}):
        shares = sklearn.utils.compute_sample_weight(given, labels)
        found = estimators.SparseGroupLogisticRegression(class_weight=given).fit(X, labels)
        assert_allclose(
            found.coef_,
            estimators.SparseGroupLogisticRegression().fit(X, labels, shares).coef_,
            atol=1e-6,
        )
    with pytest.raises(ValueError, match="'hihg'"):
        estimators.SparseGroupLogisticRegression(class_weight={"hihg": 2}).fit(X, labels, weights)


def test_rows_under_a_default_index_are_paired_by_position(rng):
    pd = pytest.importorskip("pandas")
    X = pd.DataFrame(rng.standard_normal((40, 3)))
    y = pd.Series(X.to_numpy() @ [1, -2, 0], index=rng.permutation(40))
    fit = estimators.SparseGroupLasso(alpha=1e-6).fit(X, y)
    assert_allclose(fit.coef_, [1, -2, 0], atol=1e-4)
    assert fit.score(X, y) == pytest.approx(1)


def test_class_weights_do_not_weigh_the_held_out_score(rng):
    X, y = rng.standard_normal((100, 3)), np.arange(100) % 5 == 0
    search = estimators.SparseGroupLogisticRegressionCV(
        Cs=[1e-6], class_weight={True: 100}, scoring="accuracy"
    )
    assert search.fit(X, y).scores_.mean() == pytest.approx(0.2)  # it always says True


def test_groups_follow_the_names_of_any_frame(rng):
    pl = pytest.importorskip("polars")
    X, y = rng.standard_normal((30, 3)), rng.standard_normal(30)
    named = estimators.SparseGroupLasso({"w": 0, "u": 0, "v": 1}, 0.05)
    wanted = estimators.SparseGroupLasso([0, 1, 0], 0.05).fit(X, y).coef_
    assert_allclose(named.fit(pl.DataFrame(X, schema=list("uvw")), y).coef_, wanted, atol=1e-8)
