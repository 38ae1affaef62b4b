"""Overlapping windows as groups: the zeros come in runs, so the support is a few intervals."""

import matplotlib.pyplot as plt
import numpy as np

import psplit as ps

rng = np.random.default_rng(0)
A, signal = rng.standard_normal((150, 200)), np.zeros(200)
signal[40:55] = 1
b = A @ signal + 0.5 * rng.standard_normal(150)

windows = [range(start, start + 10) for start in range(0, 191, 5)]
result = ps.solve(ps.SquaredError(b) @ A + ps.GroupL2(windows, 40.0))
support = np.flatnonzero(result.x)
print(f"{support.size} nonzeros, from {support.min()} to {support.max()}")

_, axes = plt.subplots(figsize=(8, 3), layout="constrained")
axes.plot(signal, color="grey", label="truth")
axes.plot(result.x, ".", label="estimate")
axes.set(xlabel="coordinate")
axes.legend()
plt.show()
