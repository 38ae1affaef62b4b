"""Tune a penalty's weights, one for each group of features, by the error on held-out data."""

import numpy as np
import scipy.optimize

import psplit as ps

rng = np.random.default_rng(0)
groups, X = np.arange(200) // 40, rng.standard_normal((600, 200))
y = X @ (rng.standard_normal(200) * (groups < 2)) + 2 * rng.standard_normal(600)
(train, y_train), (held, y_held), (test, y_test) = zip(np.split(X, 3), np.split(y, 3), strict=True)

model = ps.Parametric(lambda weights: ps.SquaredError(y_train) @ train + ps.L1(weights[groups]))


def held_out_error(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
    result = model.solve(weights := np.exp(logarithms))
    misses = held @ result.x - y_held
    (gradient,) = model.vjp(result, 2 * misses @ held / misses.size)
    return np.mean(misses**2), gradient * weights


start = np.full(5, np.log(20.0))
found = scipy.optimize.minimize(held_out_error, start, jac=True, bounds=[(-2, 6)] * 5).x
for name, logarithms in (("one weight", start), ("tuned", found)):
    error = np.mean((test @ model.solve(np.exp(logarithms)).x - y_test) ** 2)
    print(f"test error, {name}: {error:.1f}")
print("largest weights:", sorted(np.argsort(found)[-3:].tolist()))
