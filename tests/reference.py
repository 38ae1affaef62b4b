"""Algorithms 1-3 of the paper in plain NumPy. It uses nothing of psplit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np


@dataclasses.dataclass
class Block:
    prox: Callable | None = None  # (t, rho) -> x
    grad: Callable | None = None
    G: Any = None
    alpha: float = 1.0
    rho: float | None = None  # None: follow the backtracked step
    backtrack: bool = False
    growth: float = 1.1

    def apply(self, z):
        return z if self.G is None else self.G @ z

    def adjoint(self, y):
        return y if self.G is None else self.G.T @ y

    def resolve(self, t, rho):
        """Return x = J(t), B x, and the y that puts (x, y) on the graph."""
        x = t if self.prox is None else self.prox(t, rho)
        b = 0.0 if self.grad is None else self.grad(x)
        return x, b, (t - x) / rho + b


class Point:
    """What a block carries from one iteration to the next."""

    def __init__(self, block, z):
        self.x, self.rho, self.eta = block.apply(z), block.rho, 0.0
        if block.backtrack:
            self.x, self.b, self.y = block.resolve(self.x, self.rho)
            self.theta_hat, self.w_hat = self.x, self.y
        else:
            self.b = 0.0 if block.grad is None else block.grad(self.x)

    def trial(self, block, Gz, w, rho):
        t = (1 - block.alpha) * self.x + block.alpha * Gz - rho * (self.b - w)
        return block.resolve(t, rho)


def backtrack(block, point, Gz, w, delta):
    """Algorithm 2."""
    norm, alpha = np.linalg.norm, block.alpha
    phi = (Gz - point.x) @ (point.y - w)
    rho = point.rho * min(block.growth, 1 + alpha * point.eta)
    while True:
        x, b, y = point.trial(block, Gz, w, rho)
        y_hat = ((1 - alpha) * point.x + alpha * Gz - x) / rho + w
        reach = (1 - alpha) * norm(point.x - point.theta_hat) + alpha * norm(Gz - point.theta_hat)
        reach += rho * norm(w - point.w_hat)
        # With no prox the first trials meet this bound exactly, and rounding must not fail them.
        bounded = norm(x - point.theta_hat) <= reach * (1 + 1e-14)
        c = rho / (2 * alpha)
        gain = c * (norm(y - w) ** 2 + alpha * norm(y_hat - w) ** 2)
        if bounded and (Gz - x) @ (y - w) >= gain + (1 - alpha) * (
            phi - c * norm(point.y - w) ** 2
        ):
            point.eta = norm(y_hat - w) ** 2 / norm(y - w) ** 2
            point.x, point.b, point.y, point.rho = x, b, y, rho
            return
        rho *= delta


def project(blocks, points, z, w, gamma, relaxation):
    """Algorithm 3."""
    leading = list(zip(blocks[:-1], points, strict=False))
    u = [point.x - block.apply(points[-1].x) for block, point in leading]
    v = sum(block.adjoint(point.y) for block, point in leading) + points[-1].y
    pi = sum(ui @ ui for ui in u) + v @ v / gamma
    if pi == 0:
        return points[-1].x, [point.y for _, point in leading]
    phi = z @ v + sum(wi @ ui for wi, ui in zip(w, u, strict=True)) - sum(p.x @ p.y for p in points)
    tau = relaxation * max(phi, 0) / pi
    return z - tau * v / gamma, [wi - tau * ui for wi, ui in zip(w, u, strict=True)]


def iterate(blocks, z, gamma=1.0, delta=0.7, relaxation=1.0):
    """Algorithm 1. Yields z, w_1 .. w_{n-1} and the blocks' points after each iteration."""
    points = [Point(block, z) for block in blocks]
    w = [np.zeros_like(point.x) for point in points[:-1]]
    while True:
        w_n = -sum((block.adjoint(wi) for block, wi in zip(blocks, w, strict=False)), 0 * z)
        rows = list(zip(blocks, points, [*w, w_n], strict=True))
        for block, point, wi in rows:
            if block.backtrack:
                backtrack(block, point, block.apply(z), wi, delta)
        found = [point.rho for block, point, _ in rows if block.backtrack]
        for block, point, wi in rows:
            if not block.backtrack:
                point.rho = block.rho or (sum(found) / len(found) if found else 1.0)
                point.x, point.b, point.y = point.trial(block, block.apply(z), wi, point.rho)
        z, w = project(blocks, points, z, w, gamma, relaxation)
        yield z, w, points


def soft_threshold(weight):
    return lambda t, rho: np.sign(t) * np.maximum(np.abs(t) - rho * weight, 0)


def group_threshold(labels, weight):
    def prox(t, rho):
        norms = np.sqrt(np.bincount(labels + 1, t * t))
        factors = np.maximum(1 - rho * weight / np.maximum(norms, 1e-300), 0)
        factors[0] = 1  # label -1
        return t * factors[labels + 1]

    return prox


def project_simplex(t, _rho=None):
    ordered = np.sort(t)[::-1]
    return np.maximum(t - np.max((np.cumsum(ordered) - 1) / np.arange(1, t.size + 1)), 0)


def project_halfspace(a, b):
    return lambda t, _rho: t - max(a @ t - b, 0) / (a @ a) * a


def logistic_gradient(A, y):
    return lambda x: A.T @ (-y * (1 - np.tanh(y * (A @ x) / 2)) / 2)
