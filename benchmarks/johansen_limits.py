"""Draws from the limiting distributions of Johansen's statistics.

With `W` a Brownian motion of `d` dimensions on [0, 1], the statistics tend to the trace and the
largest eigenvalue of `(int dW F') (int F F' dt)^-1 (int F dW')`, where `F` is

    none     W
    level    W and 1
    drift    the first d - 1 entries of W, and t, less their means
    trend    W and t, less their means

A random walk of `n` steps in place of `W` errs by a share of order `d / n`. So `dW` is expanded in
orthonormal Legendre polynomials, whose coefficients `z(k)` are independent standard normal vectors.
Those of `W` are then `b(k) z(k-1) - b(k+1) z(k+1)`, with `b(k) = 1 / (2 sqrt(4 k^2 - 1))`, and
`z(0) / 2 - b(1) z(1)` at `k = 0`. Taking out a mean drops the first term, and a trend the second.
The terms that are cut off are made good by their mean in `int W W' dt`, and by a normal
antisymmetric matrix of their variance in `int W dW'`.
"""

import numpy as np

TRENDS = ("none", "level", "drift", "trend")
STATISTICS = ("trace", "max_eigenvalue")


def integrals(z, noise):
    """Yield `int W W' dt` and Ito's `int W dW'`: for `W`, less its mean, and less its trend too.

    `z` is `(draws, terms, d)` and `noise` is `(draws, d, d)`, both standard normal.
    """
    _, terms, d = z.shape
    b = 0.5 / np.sqrt(4 * np.arange(1, terms)[:, None] ** 2 - 1)
    w = np.zeros_like(z)
    w[:, 0] = z[:, 0] / 2
    w[:, 1:] += b * z[:, :-1]
    w[:, :-1] -= b * z[:, 1:]
    cut_off = 1 / (8 * terms - 4)  # twice the sum of b(k)^2 from k = terms on
    square = w.mT @ w + cut_off * np.eye(d)
    cross = w.mT @ z + np.sqrt(cut_off / 2) * (noise - noise.mT) - np.eye(d) / 2
    yield square, cross
    for k in (0, 1):
        square = square - w[:, k, :, None] * w[:, k, None]
        cross = cross - w[:, k, :, None] * z[:, k, None]
        yield square, cross


def statistics(z, noise, dimensions):
    """Return `(trends, statistics, dimensions, draws)`.

    A Cholesky factor whitens the entries of `F` in turn, so its corners serve every dimension.
    """
    plain, centred, detrended = (
        np.linalg.solve(np.linalg.cholesky(square), cross) for square, cross in integrals(z, noise)
    )
    with_constant = np.concatenate([z[:, :1], centred], axis=1)
    with_time = np.concatenate([z[:, 1:2], detrended], axis=1)
    result = np.empty((len(TRENDS), len(STATISTICS), len(dimensions), len(z)))
    cases = [(plain, 0), (with_constant, 1), (with_time, 0), (with_time, 1)]
    for i, (whitened, extra_rows) in enumerate(cases):
        for j, d in enumerate(dimensions):
            corner = whitened[:, : d + extra_rows, :d]
            roots = np.linalg.eigvalsh(corner.mT @ corner)
            result[i, :, j] = roots.sum(axis=1), roots[:, -1]
    return result


def draw(rng, dimensions, count, terms):
    """Return `count` draws of `statistics`, made in batches that fit the processor's cache."""
    d = max(dimensions)
    batch = max(1, 50_000 // (terms * d))
    result = np.empty((len(TRENDS), len(STATISTICS), len(dimensions), count), np.float32)
    for first in range(0, count, batch):
        size = min(batch, count - first)
        z, noise = rng.standard_normal((size, terms, d)), rng.standard_normal((size, d, d))
        result[..., first : first + size] = statistics(z, noise, dimensions)
    return result
