"""Choosing groups of features for a classifier, with the penalty set by cross-validation."""

import matplotlib.pyplot as plt
import numpy as np

from psplit.estimators import SparseGroupLogisticRegressionCV

rng = np.random.default_rng(0)
X, groups = rng.standard_normal((400, 500)), np.arange(500) // 10
y = np.where(X @ np.isin(groups, (4, 31)) + rng.standard_normal(400) > 0, "ill", "well")

model = SparseGroupLogisticRegressionCV(groups, Cs=10, l1_ratio=0.2).fit(X[:300], y[:300])
strength = np.bincount(groups, model.coef_[0] ** 2)
print("strongest groups:", sorted(np.argsort(strength)[-2:].tolist()))
print(f"accuracy on new samples: {model.score(X[300:], y[300:]):.2f}")

_, axes = plt.subplots(figsize=(8, 3), layout="constrained")
axes.bar(np.arange(50), np.sqrt(strength))
axes.set(xlabel="group", ylabel="norm of its coefficients")
plt.show()
