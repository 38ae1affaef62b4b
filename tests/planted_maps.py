"""Maps with a chosen condition number, and the small changes that plant a solution in them."""

import functools

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
from numpy.linalg import norm

from tests.grading import WIDE


@functools.cache
def _cosines(n):
    return scipy.fft.dct(np.eye(n), norm="ortho")


class Mixing:
    """A square matrix `T = diag(sigma) Q` with this condition number: one block, or many.

    With `weak = 0`, x lies along every singular vector alike. With `weak = 1`, its share of each
    is in inverse proportion to the singular value. Either way the entries of `T x` are about 1.
    """

    def __init__(self, rng, x, condition, weak, sparse):
        n = x.size
        k = next(k for k in (4, 3, 5, 7, n) if n % k == 0) if sparse else n
        # The least singular value comes twice, so that it outlasts a change of rank one.
        depth = np.minimum(np.arange(k) / max(k - 2, 1), 1)
        sigma = condition ** -(depth if rng.random() < 0.6 else np.floor(depth))
        Q = _cosines(k)[rng.permutation(k)] * rng.choice([-1, 1], (n // k, 1, k))
        have = np.einsum("bij,bj->bi", Q, x.reshape(-1, k))
        want = rng.standard_normal(have.shape) / sigma**weak
        want *= (norm(have, axis=1) / norm(want, axis=1))[:, None]
        mirror = have - want
        mirror /= np.maximum(norm(mirror, axis=1, keepdims=True), 1e-300)
        self.Q = Q - 2 * mirror[:, :, None] * (mirror[:, None, :] @ Q)
        self.sigma = sigma * np.sqrt(n) / norm(sigma * want)
        blocks = self.sigma[:, None] * self.Q
        if sparse:
            layout = (blocks, np.arange(n // k), np.arange(n // k + 1))
            self.T = scipy.sparse.bsr_array(layout, shape=(n, n)).tocsr()
        else:
            self.T = blocks[0]

    def whiten(self, r):
        """Return `T^-T r`. Entries beyond T, such as an intercept's, pass unchanged."""
        r, n = np.asarray(r, float), self.T.shape[0]
        turned = np.einsum("bij,bj->bi", self.Q, r[:n].reshape(len(self.Q), -1))
        return np.append(turned / self.sigma, r[n:])


def spreading(rng, m, n, sparse):
    """Return a well-conditioned m x n matrix, m >= n, any n adjacent rows of which are a basis."""
    if not sparse:
        B = rng.standard_normal((m, n))
        return np.linalg.qr(B)[0] * np.sqrt(m / n) if m < 3 * n else B / np.sqrt(n)
    entries = rng.uniform(-0.4, 0.4, (m, 3))
    entries[:, 0] = rng.choice([-1, 1], m)
    columns = (np.arange(m)[:, None] + [0, 1, 3]) % n
    return scipy.sparse.csr_array((entries.ravel(), columns.ravel(), 3 * np.arange(m + 1)), (m, n))


def conditioned(rng, m, x, condition, weak, sparse):
    """Return an m x n map with nearly dependent columns, or rows if it is wide."""
    if m < x.size:
        G = conditioned(rng, x.size, np.ones(m), condition, 0, sparse).T * np.sqrt(m / x.size)
        return G.tocsr() if sparse else G
    return spreading(rng, m, x.size, sparse) @ Mixing(rng, x, condition, weak, sparse).T


def with_column(G, entry):
    column = np.full((G.shape[0], 1), entry)
    if scipy.sparse.issparse(G):
        return scipy.sparse.csr_array(scipy.sparse.hstack([G, scipy.sparse.csr_array(column)]))
    return np.hstack([G, column])


def gram_solver(B):
    """Return the function `r -> (B'B)^-1 r`."""
    if scipy.sparse.issparse(B):
        return scipy.sparse.linalg.splu((B.T @ B).tocsc()).solve
    return functools.partial(np.linalg.solve, B.T @ B)


def _plus_outer(G, left, right):
    left, right = np.asarray(left, float)[:, None], np.asarray(right, float)[None]
    if scipy.sparse.issparse(G):
        return G + scipy.sparse.csr_array(left) @ scipy.sparse.csr_array(right)
    return G + left * right


def _lever(G, u):
    """Return a vector whose product with u is 1. It has one entry if G is to stay sparse."""
    lever = u * (np.arange(u.size) == np.argmax(abs(u))) if scipy.sparse.issparse(G) else u
    return lever / (lever @ u)


def aimed(G, x, v):
    """Return G after a change of rank one that makes `G x = v`."""
    return _plus_outer(G, v - G @ x.astype(WIDE), _lever(G, x))


def pulling(G, y, pull, keep_last=False):
    """Return G after a change of rank one that makes `G'y = pull`. `G x` stays if `y'G x` may."""
    change = pull - G.T @ y.astype(WIDE)
    change[-1] *= not keep_last
    return _plus_outer(G, _lever(G, y), change)
