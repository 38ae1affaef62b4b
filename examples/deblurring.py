"""Removing blur and noise from an image, with total variation and bounds on the pixels."""

import matplotlib.pyplot as plt
import numpy as np

import psplit as ps

i, j = np.mgrid[:96, :96]
image = 0.5 * (np.hypot(i - 40, j - 40) < 25) + 0.5 * ((abs(i - 60) < 15) & (abs(j - 60) < 25))
bell = np.exp(-(np.arange(-5, 6) ** 2) / 8)
blur = ps.linops.Convolution(
    np.outer(bell, bell) / bell.sum() ** 2, image.shape, boundary="reflect"
)
seen = blur @ image.ravel() + 0.02 * np.random.default_rng(0).standard_normal(image.size)

problem = ps.SquaredError(seen) @ blur + ps.TotalVariation(image.shape, 0.005) + ps.Box(0, 1)
result = ps.solve(problem, tol=1e-4)
for name, x in (("blurred", seen), ("restored", result.x)):
    print(f"{name}: {-10 * np.log10(np.mean((x - image.ravel()) ** 2)):.0f} dB")

_, panels = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for axes, title, x in zip(
    panels, ("original", "blurred", "restored"), (image, seen, result.x), strict=True
):
    axes.imshow(x.reshape(image.shape), cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
plt.show()
