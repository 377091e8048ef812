"""Reconciliation and a young member's posterior, against dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from jaxvarma._distributions import reconciled
from jaxvarma._distributions.base import Sampled
from jaxvarma._distributions.reconciled import Base, Reconciled
from jaxvarma._forecast import borrowing
from jaxvarma._prep.calendar import Rows
from jaxvarma._prep.pool import History, Prior


@pytest.mark.parametrize("seed", range(4))
def test_reconciled_means_are_those_of_dense_minimum_trace(seed, monkeypatch):
    rng, (n, totals, steps, m) = np.random.default_rng(seed), (9, 4, 3, 2)
    if seed % 2:  # in blocks, and with nothing kept between the passes
        monkeypatch.setattr(reconciled, "_BLOCK_NUMBERS", 2 * steps * m * 500)
        monkeypatch.setattr(reconciled, "_KEPT_NUMBERS", 1)
    sums = np.vstack([np.ones(n), rng.integers(3, size=n) == np.arange(2)[:, None], np.eye(n)[0]])
    sums[1:3, :2] = np.eye(2)
    sizes = np.exp(rng.normal(size=(n + totals, 1, steps, m)))
    paths = sizes * (rng.normal(size=(n + totals, 500, steps, m)) + rng.normal(size=sizes.shape))
    errors, limits = rng.normal(size=(n + totals, 6, m)), (np.full(m, -np.inf), np.full(m, np.inf))
    members = [
        Base(i, Sampled(lambda *_, own=own: own, (steps, m)), errors[i], limits, np.zeros(m, bool))
        for i, own in enumerate(paths)
    ]
    shape = n + totals, steps, m
    found = Reconciled(members[:n], members[n:], sparse.csc_array(sums), shape).draw(500, 0)
    design, trust = np.vstack([np.eye(n), sums]), np.append(np.ones(n), sums.sum(axis=1) ** -0.125)
    for h, j in np.ndindex(steps, m):
        units = errors[..., j] / np.linalg.norm(errors[..., j], axis=1, keepdims=True)
        spread = paths[:, :, h, j].std(axis=1) * trust
        weights = np.linalg.inv((np.eye(len(units)) + units @ units.T) * np.outer(spread, spread))
        parts = np.linalg.solve(design.T @ weights @ design, design.T @ weights @ paths[:, :, h, j])
        assert_allclose(found[:, :, h, j].mean(axis=0), design @ parts.mean(axis=1), atol=2e-5)
    assert_allclose(found[:, n:], np.einsum("ti,pihj->pthj", sums, found[:, :n]), atol=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_the_posterior_is_that_of_a_dense_gaussian(seed):
    rng, numbers = np.random.default_rng(seed), np.array([0, 1, 2, 5, 6, 8, 9, 10])
    root = np.zeros((5, 5))
    root[:3, :3], root[3:, 3:] = rng.normal(size=(3, 3)), 0.3 * np.eye(2)
    prior = Prior(None, 0, 10**7, 8, False, (False, False), rng.normal(size=5), root, np.zeros(5))
    rows, y = Rows(numbers, None, rng.normal(size=(8, 2))), rng.normal(size=6)
    posterior = borrowing._Posterior(
        prior, History(y, rows.take(np.s_[:6]), y == 0), rows.take(np.s_[6:])
    )
    evidence, means, roots, variance, steps, noise, _ = posterior._components()
    x, mean = np.column_stack([numbers / 8, rows.exog]), prior.mean[:3]
    coefficients = root[:3, :3] @ root[:3, :3].T + 0.15**2 * np.outer(mean, mean)
    grid = np.array(np.meshgrid(borrowing._NOISES, borrowing._STEPS)).reshape(2, -1).T
    widths = np.outer(*map(np.gradient, (borrowing._STEPS, borrowing._NOISES))).ravel()
    expected = np.log(widths) + stats.t(6).logpdf(grid).sum(axis=1)
    for k in range(len(grid)):
        cov = 1e7 + x @ coefficients @ x.T + steps[k] * np.minimum.outer(numbers, numbers)
        seen, errors = cov[:6, :6] + noise[k] * np.eye(6), y - x[:6] @ mean
        gain = np.linalg.solve(seen, cov[:6, 6:]).T
        assert_allclose(means[k], x[6:] @ mean + gain @ errors, atol=1e-4)
        ours = roots[k].T @ roots[k] + variance[k] + steps[k] * np.array([[1, 1], [1, 2]])
        assert_allclose(ours, cov[6:, 6:] - gain @ cov[:6, 6:], atol=1e-4)
        expected[k] -= (np.linalg.slogdet(seen)[1] + errors @ np.linalg.solve(seen, errors)) / 2
    assert np.ptp(evidence[: len(grid)] - expected) < 1e-3
