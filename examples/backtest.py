"""A backtest as one batch: a least-variance portfolio for each week, from the year before it."""

import matplotlib.pyplot as plt
import numpy as np

import psplit as ps

rng = np.random.default_rng(0)
market = 0.01 * rng.standard_normal((1250, 1))
returns = market * rng.uniform(0.3, 1.7, 80) + 0.01 * rng.standard_normal((1250, 80))

days = np.arange(250, 1250, 5)
limits = ps.Simplex() + ps.Box(upper=0.1)
results = ps.solve_batch(ps.Quadratic(np.cov(returns[day - 250 : day].T)) + limits for day in days)

earned = (np.repeat(results.x, 5, axis=0) * returns[250:]).sum(axis=1)
print(results)
print(f"volatility: {earned.std() * 250**0.5:.2f}")
print(f"with equal weights: {returns[250:].mean(axis=1).std() * 250**0.5:.2f}")

_, axes = plt.subplots(figsize=(8, 3), layout="constrained")
axes.plot(np.cumprod(1 + returns[250:].mean(axis=1)), color="grey", label="equal weights")
axes.plot(np.cumprod(1 + earned), label="least variance")
axes.set(xlabel="day", ylabel="wealth")
axes.legend()
plt.show()
