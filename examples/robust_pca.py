"""Robust PCA: splitting a matrix into one of low rank and a few large errors."""

import matplotlib.pyplot as plt
import numpy as np

import psplit as ps

rng = np.random.default_rng(0)
low_rank = rng.standard_normal((80, 3)) @ rng.standard_normal((3, 60))
M = low_rank + 10 * rng.standard_normal((80, 60)) * (rng.random((80, 60)) < 0.05)

result = ps.solve(ps.NuclearNorm(M.shape) + ps.AbsoluteError(M.ravel(), 80**-0.5))
found = result.x.reshape(M.shape)
print("rank:", np.linalg.matrix_rank(found, tol=1e-2))
print(f"relative error: {np.linalg.norm(found - low_rank) / np.linalg.norm(low_rank):.4f}")

_, panels = plt.subplots(1, 3, figsize=(8, 3.6), layout="constrained")
for axes, title, part in zip(
    panels, ("given", "low rank", "errors"), (M, found, M - found), strict=True
):
    axes.imshow(part, cmap="RdBu", vmin=-8, vmax=8)
    axes.set(title=title, xticks=[], yticks=[])
plt.show()
