"""An efficient frontier under a factor model, with a cap on each asset and on one sector."""

import matplotlib.pyplot as plt
import numpy as np

from psplit import plot, portfolio

rng = np.random.default_rng(0)
loadings = 0.1 * rng.standard_normal((500, 8)) + 0.05
risk = portfolio.FactorModel(loadings, specific_variance=rng.uniform(0.02, 0.1, 500))
mean = 0.05 + loadings @ rng.uniform(0, 0.1, 8) + 0.01 * rng.standard_normal(500)

limits = {"bounds": (0, 0.05), "groups": {"technology": (range(100), None, 0.15)}}
frontier = portfolio.efficient_frontier(risk, mean, points=8, **limits)

print("return  volatility  held")
for gain, volatility, weights in zip(
    frontier.returns, frontier.volatilities, frontier.weights, strict=True
):
    print(f"{gain:6.3f}  {volatility:10.3f}  {np.count_nonzero(weights):4}")

_, axes = plt.subplots(figsize=(8, 3.6), layout="constrained")
plot.frontier(
    portfolio.efficient_frontier(risk, mean, bounds=(0, 1)), axes, color="grey", label="long only"
)
plot.frontier(frontier, axes, marker="o", label="with the caps")
plt.show()
