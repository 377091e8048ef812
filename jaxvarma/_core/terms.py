"""What every likelihood engine returns."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .unknowns import from_gram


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


def estimated_unknowns(gram: Array) -> Array:
    """Return the regression of the first column on the others, `(c - 1, 1)`."""
    return from_gram(gram).slopes


def integrate_unknowns(terms: Terms) -> Terms:
    """Integrate out unknown multiples of every column but the first, under a flat prior.

    This is how a missing level costs exactly one observation.
    """
    if len(terms.gram) == 1:
        return terms
    found = from_gram(terms.gram)
    gram = terms.gram[:1, :1] - found.explained
    return Terms(gram, terms.logdet + found.logdet, terms.cells - found.used, terms.steps)
