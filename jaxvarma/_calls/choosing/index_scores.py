"""How well Kronecker indices suit the data: roughly by regressions, and closely by a fit."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..._data.series import Series
from ..._estimation.estimates import Estimates
from ..._estimation.likelihood.preparation import problems
from ..._model.forms.echelon import free_entries, regression_terms
from ..._model.model import Model
from ..._model.starts.least_squares import lagged_columns

Indices = tuple[int, ...]
# The standard deviation that all coefficients share, in units of shocks, and its probability.
_SPREADS = {0.4: 0.8, 1.0: 0.15, 2.5: 0.05}
_REWEIGHTINGS, _RIDGE = 3, 1e-10


def evidence_score(model: Model, fitted: Estimates) -> float:
    """Return minus twice the log evidence, by Laplace's method, less a part that all indices share.

    BIC is its limit. That charges `log(n)` for every coefficient, however little the data say of
    it, and so seldom allows the `2 m` that a higher index adds.
    """
    form, x = model.form, fitted.x[0]
    assert fitted.cov is not None
    if not np.isfinite(fitted.loglike[0]):
        return math.inf
    sizes = np.sqrt(form.block(x, "sigma").diagonal())
    units = form.units(sizes[None], np.ones((1, len(model.regressors))))[0]
    is_own = model.free & form.mask(*form.own)
    among_free, units = is_own[model.free], units[is_own]
    x, cov = x[is_own] / units, fitted.cov[0][among_free][:, among_free] / np.outer(units, units)
    if not np.isfinite(cov).all():
        cov = np.eye(len(x)) / fitted.nobs[0]
    variances, axes = np.linalg.eigh(cov)
    terms = []
    for spread, probability in _SPREADS.items():
        total = variances + spread**2
        charge = np.sum(np.log(total / variances) + (x @ axes) ** 2 / total)
        terms.append(math.log(probability) - charge / 2)
    return -2 * float(fitted.loglike[0] + np.logaddexp.reduce(terms))


def regression_score(largest: Model, series: Series, criterion: str) -> Callable[[Indices], float]:
    """Return the criterion of any indices within `largest`, from one table of cross-products."""
    ((_, problem),) = problems(largest, series)
    sample, p = problem.sample, largest.structure.ar_degree
    rows = slice(min(2 * p, sample.lengths[0] // 4), sample.lengths[0])
    columns, w = (
        lagged_columns(regression_terms(largest.form, sample))[0, :, rows],
        sample.w[0, rows],
    )
    gram, cross, n = columns @ columns.T, (columns @ w).T, len(w)
    penalty = {"bic": math.log(n) - 1, "hqic": 2 * math.log(math.log(n + 2))}.get(criterion, 2)

    @functools.cache
    def score(indices: Indices) -> float:
        is_free = np.hstack(list(np.concatenate(free_entries(indices, p))))
        if is_free.sum(axis=1).max() >= n - w.shape[1]:
            return math.inf
        # Equation by equation, least squares can end far from the least determinant.
        sigma, (equation, term) = w.T @ w / n, np.nonzero(is_free)
        for _ in range(_REWEIGHTINGS):
            weights, found = np.linalg.pinv(sigma, hermitian=True), np.zeros(is_free.shape)
            normal = weights[np.ix_(equation, equation)] * gram[np.ix_(term, term)]
            ridge = _RIDGE * np.diag(normal.diagonal() + 1)
            found[is_free] = np.linalg.solve(normal + ridge, (weights @ cross)[is_free])
            residuals = w.T - found @ columns
            sigma = residuals @ residuals.T / n
        return n * np.linalg.slogdet(sigma)[1] + penalty * is_free.sum()

    return score
