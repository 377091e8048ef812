"""What every likelihood engine returns, and the diffuse states that are integrated out of it.

A diffuse state is a missing level with a flat prior. Each has an indicator column, which is
filtered beside the data. Its estimate is then the regression of the data's standardized errors on
those of the columns, and it costs exactly one observation. Columns of zeros are padding. That
regression takes NumPy or JAX arrays.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linalg import Numbers, cholesky_pair, matmul
from .sizes import DIFFUSE_NUMBERS

_FLAT = 1e-11  # the precision that stands for a flat prior, relative to that of the data
_UNSEEN = 1e-10  # the share of a cell's variance, from unseen directions, that is not rounding


class Terms(NamedTuple):
    """The parts of a Gaussian likelihood, for `c` columns of data with one covariance `Omega`."""

    gram: Array  # (c, c): column_i' Omega^-1 column_j
    logdet: Array  # log |Omega|
    cells: Array  # how many are observed
    steps: Array  # where a truncated recursion switched

    @property
    def loglike(self) -> Array:
        """The log-likelihood of the first column."""
        constant = self.cells.astype(self.logdet.dtype) * math.log(2 * math.pi)
        return -(constant + self.logdet + self.gram[0, 0]) / 2


def gram_of(a: Array, b: Array | None = None) -> Array:
    """Return the `(c, c)` inner products of columns `(n, c, m)`, with themselves or with `b`."""
    if a.shape[1] == 1:
        return (jnp.square(a) if b is None else a * b).sum().reshape(1, 1)
    return jnp.einsum("tim,tjm->ij", a, a if b is None else b, precision="highest")


class DiffuseStates(NamedTuple):
    """What all the rows say about the diffuse states."""

    slopes: Any  # (k, 1): the regression, which is minus their mean
    root: Any  # (k, k): their covariance is root' root
    explained: Any  # of the sum of squares
    logdet: Any  # of their precision
    used: Any  # how many are not padding


class Turns(NamedTuple):
    """What the rows before each one say about the diffuse states, and so about its cells."""

    shift: Any  # (n, m): the part of the error that they explain
    spread: Any  # (n, k, m): they add spread' spread to its covariance
    unseen: Any  # (n, k, m): how it depends on directions that no earlier row has seen
    relief: Any  # (n, k, m): they take relief' relief from the standardized errors' precision
    pinned: Any  # (n,): how many directions the row is the first to see


def from_gram(gram: Numbers) -> DiffuseStates:
    """Regress the first column on the others, given the `(c, c)` inner products of them all."""
    xp = gram.__array_namespace__()
    unused = xp.diagonal(gram)[1:] == 0
    root = _inverse_root(gram[1:, 1:] + xp.diag(unused.astype(gram.dtype)))
    half, on_diagonal = matmul(root, gram[1:, :1]), xp.eye(len(root), dtype=bool)
    logdet = -2 * xp.log(xp.where(on_diagonal, root, 0).sum(axis=1)).sum()
    used = (~unused).sum(dtype="i4")
    return DiffuseStates(matmul(root.T, half), root, (half**2).sum(), logdet, used)


def from_rows(standardized: Numbers) -> DiffuseStates:
    """The same from the standardized errors, `(n, c, m)`."""
    columns = standardized.mT.reshape(-1, standardized.shape[1])
    return from_gram(matmul(columns.T, columns))


def in_turn(standardized: Numbers, reach: Numbers) -> Turns:
    """Run that regression on the rows up to each one.

    `reach`, `(n, k, m)`, are the columns' errors in the units that the first three results take.
    """
    xp, (n, c, _) = standardized.__array_namespace__(), standardized.shape
    squares = (standardized[:, 1:] ** 2).sum(axis=(0, 2))
    size = xp.sqrt(xp.where(squares > 0, squares, 1))[None, :, None]
    size = size if xp is np else lax.stop_gradient(size)
    columns = xp.concatenate([standardized[:, :1], standardized[:, 1:] / size], axis=1)
    sums = _FLAT * xp.eye(c - 1, c, 1, dtype=size.dtype)[None]
    step, parts = max(1, DIFFUSE_NUMBERS // c**2) if xp is np else n, []
    for first in range(0, n, step):
        rows, own = columns[first : first + step], reach[first : first + step] / size
        sums = xp.cumsum(xp.concatenate([sums[-1:], matmul(rows[:, 1:], rows.mT)]), axis=0)
        root = _inverse_root(sums[..., 1:])
        spread, half = matmul(root[:-1], own), matmul(root[:-1], sums[:-1, :, :1])
        unseen = _FLAT * matmul(root[:-1].mT, spread)
        left = xp.round(_FLAT * (root**2).sum(axis=(1, 2))).astype("i4")
        relief = matmul(root[1:], rows[:, 1:])
        parts.append(((half * spread).sum(axis=1), spread, unseen, relief, left[:-1] - left[1:]))
    return Turns(*map(xp.concatenate, zip(*parts, strict=True)))


def is_blind(unseen: Numbers, variance: Numbers) -> Numbers:
    """Return which cells, of this `variance` apart from the diffuse states, have no prediction."""
    return (unseen**2).sum(axis=1) > _UNSEEN * variance


def _inverse_root(a: Numbers) -> Any:
    """Return the inverse Cholesky factor of a matrix, or of a stack; NaN if there is none."""
    if not isinstance(a, np.ndarray):
        return (cholesky_pair if a.ndim == 2 else jax.vmap(cholesky_pair))(a)[1]
    try:
        return np.linalg.inv(np.linalg.cholesky(a))
    except np.linalg.LinAlgError:
        return a + np.nan


def estimated_diffuse(gram: Array) -> Array:
    """Return the regression of the first column on the others, `(c - 1, 1)`."""
    return from_gram(gram).slopes


def integrate_diffuse(terms: Terms) -> Terms:
    """Integrate out unknown multiples of every column but the first, under a flat prior.

    This is how a missing level costs exactly one observation.
    """
    if len(terms.gram) == 1:
        return terms
    found = from_gram(terms.gram)
    gram = terms.gram[:1, :1] - found.explained
    return Terms(gram, terms.logdet + found.logdet, terms.cells - found.used, terms.steps)
