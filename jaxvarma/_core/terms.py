"""What every likelihood engine returns."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .linalg import cholesky_pair, log_determinant, matmul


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


def gram_of(columns: Array) -> Array:
    """Return the `(c, c)` inner products of standardized residuals `(n, c, m)`."""
    if columns.shape[1] == 1:
        return jnp.square(columns).sum().reshape(1, 1)
    return jnp.einsum("tim,tjm->ij", columns, columns, precision="highest")


def factor_unknowns(gram: Array) -> tuple[Array, Array, Array]:
    """Return the Cholesky pair of `gram[1:, 1:]`, and which of those columns are only padding."""
    unused = jnp.diagonal(gram)[1:] == 0
    return *cholesky_pair(gram[1:, 1:] + jnp.diag(unused.astype(gram.dtype))), unused


def estimated_unknowns(gram: Array) -> Array:
    """Return the regression of the first column on the others, `(c - 1, 1)`."""
    inverse = factor_unknowns(gram)[1]
    return matmul(inverse.T, matmul(inverse, gram[1:, :1]))


def integrate_unknowns(terms: Terms) -> Terms:
    """Integrate out unknown multiples of every column but the first, under a flat prior.

    This is how a missing level costs exactly one observation. Columns of zeros are padding.
    """
    gram = terms.gram
    if len(gram) == 1:
        return terms
    root, inverse, unused = factor_unknowns(gram)
    explained = matmul(inverse, gram[1:, :1])
    return terms._replace(
        gram=gram[:1, :1] - (explained**2).sum(),
        logdet=terms.logdet + log_determinant(root),
        cells=terms.cells - (~unused).sum(dtype=terms.cells.dtype),
    )
