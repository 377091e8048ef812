"""Regression with a normal prior on each group of coefficients, whose scale is learned.

The scales follow MacKay's fixed point for the marginal likelihood, so a group that the data do not
need shrinks to nothing, and no test is run.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._data.steps.calendar_terms import Group

_FLAT = 1e8  # a prior variance, where the series and the regressors have sizes near 1
_FIRST = 0.3
_DOUBT = 0.2  # coefficients' worth of evidence that a group is zero; a lone one needs a t of 1.5
_SPARSE_DF = 3.0  # of the t prior in a sparse group


class Prior(NamedTuple):
    """Arrays have an entry for each coefficient."""

    group: np.ndarray  # -1 for a flat prior
    spread: np.ndarray  # the variance, over that of the group
    is_sparse: np.ndarray
    variance: np.ndarray  # as learned so far

    @classmethod
    def of(cls, groups: Sequence[Group], is_flat: Sequence[bool]) -> "Prior":
        """Return the prior before any learning."""
        sizes = [len(group.names) for group in groups]
        number = np.repeat(np.where(is_flat, -1, np.arange(len(groups))), sizes)
        spread = np.concatenate([g.spread * np.ones(len(g.names)) for g in groups]) ** 2
        is_sparse = np.repeat([group.is_sparse for group in groups], sizes)
        return cls(number, spread, is_sparse, np.where(number < 0, _FLAT, _FIRST * spread))

    def with_flat(self, count: int) -> "Prior":
        """Return the prior with so many more coefficients, which it leaves free."""
        return Prior(*map(np.append, self, (np.full(count, x) for x in (-1, 1.0, False, _FLAT))))

    def take(self, kept: np.ndarray) -> "Prior":
        """Return the prior of some of the coefficients."""
        return Prior(*(array[kept] for array in self))


class RegressionPosterior(NamedTuple):
    """The coefficients given the data."""

    mean: np.ndarray
    root: np.ndarray  # the covariance is `root.T @ root`
    used: np.ndarray  # how far the data determine each, from 0 to 1
    cost: float  # what the prior takes from the log of the marginal likelihood

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.square(self.root).sum(axis=0))


def regress(gram: np.ndarray, prior: Prior, rounds: int = 2) -> tuple[RegressionPosterior, Prior]:
    """Regress the last column on the others, given their products over the noise's variance."""
    for _ in range(rounds):
        posterior = _solved(gram, prior.variance)
        prior = _learned(prior, posterior)
    return posterior, prior


def _solved(gram: np.ndarray, variance: np.ndarray) -> RegressionPosterior:
    from scipy.linalg.lapack import dpotrf, dtrtri

    # The ridge keeps the factorisation safe where a pattern is exact and columns are collinear.
    precision = np.maximum(1 / variance, 1e-12 * gram.diagonal()[:-1])
    factor = dpotrf(gram[:-1, :-1] + np.diag(precision), lower=1)[0]
    root = dtrtri(factor, lower=1)[0]
    mean = root.T @ (root @ gram[-1, :-1])
    used = (1 - np.square(root).sum(axis=0) * precision).clip(0)
    volume = np.log(factor.diagonal() / np.sqrt(precision)).sum()
    return RegressionPosterior(mean, root, used, volume + mean**2 @ precision / 2)


def _learned(prior: Prior, posterior: RegressionPosterior) -> Prior:
    group, squares = prior.group + 1, posterior.mean**2 / prior.spread
    local = np.ones(len(group))
    if prior.is_sparse.any():
        # Each coefficient's own multiple of the group's variance, by a step of EM for a t prior.
        variances = prior.variance / prior.spread
        typical = (np.bincount(group) / np.bincount(group, 1 / variances).clip(1e-300))[group]
        expected = squares + (1 - posterior.used) * variances
        local[prior.is_sparse] = ((_SPARSE_DF + expected / typical) / (_SPARSE_DF + 1))[
            prior.is_sparse
        ]
    scales = np.bincount(group, squares / local) / (np.bincount(group, posterior.used) + _DOUBT)
    variance = scales.clip(1e-10, _FLAT)[group] * prior.spread * local
    return prior._replace(variance=np.where(prior.group < 0, _FLAT, variance))
