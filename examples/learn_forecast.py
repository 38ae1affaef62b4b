"""Learn a return forecast through the portfolio that it leads to, on real prices.

The prices are Matplotlib's monthly sample, or else a CSV file with dates in its first column.
"""

import sys

import pandas as pd
import torch
from matplotlib import cbook

import psplit as ps

source = sys.argv[1] if sys.argv[1:] else cbook.get_sample_data("Stocks.csv", asfileobj=False)
prices = pd.read_csv(source, index_col=0, parse_dates=True, comment="#").resample("MS").first()
prices = prices.loc[:, prices.count() > 0.75 * len(prices)].filter(regex=r"^[^^]").dropna()
returns = prices.pct_change()
signals = [prices.pct_change(months) / months**0.5 for months in (1, 3, 12)]
signals.append(returns.rolling(12).std())
X = torch.stack([torch.tensor(signal.to_numpy()[12:-1]) for signal in signals], dim=2)
Y, cut = torch.tensor(returns.to_numpy()[13:]), 2 * len(X) // 3

risk = ps.Quadratic(5 * Y[:cut].T.cov().numpy())
portfolio = torch.vmap(ps.torch.layer(lambda mean: risk - ps.Linear(mean) + ps.Simplex()))
slopes = torch.zeros(len(signals), dtype=torch.float64, requires_grad=True)


def sharpe(months: slice) -> torch.Tensor:
    earned = (portfolio(X[months] @ slopes) * Y[months]).sum(dim=1)
    return 12**0.5 * earned.mean() / earned.std()


periods = {"in training": slice(cut), "held out": slice(cut, None)}
before = {name: sharpe(months).item() for name, months in periods.items()}
optimiser = torch.optim.Adam([slopes], lr=0.01, maximize=True)
for _ in range(100):
    optimiser.zero_grad()
    sharpe(periods["in training"]).backward()
    optimiser.step()
for name, months in periods.items():
    print(f"Sharpe ratio {name}: {before[name]:.2f}, and then {sharpe(months).item():.2f}")
