"""Independent answers in NumPy and SciPy: dense covariance matrices, with no recursion of ours."""

import dataclasses
import functools
import json
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.stats

import jaxvarma as jv

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT.parent / "shared" / "reference"

needs_reference = pytest.mark.skipif(not REFERENCE.exists(), reason="no ../shared/reference")

# For programs that run once: optimising a second derivative takes far longer than running it.
jit_once = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def reference_cases(name):
    """The cases of a reference file as pytest parameters, or one skip where it is absent."""
    if not (REFERENCE / name).exists():
        return [pytest.param(None, marks=pytest.mark.skip(reason="no ../shared/reference"))]
    cases = json.loads((REFERENCE / name).read_text())
    return [pytest.param(c, id=c.get("name") or f"{c['file'][5:-4]}{c['order']}") for c in cases]


def quietly():
    return warnings.catch_warnings(action="ignore", category=jv.FitWarning)


def shipped(name):
    return pd.read_csv(ROOT / "data" / f"{name}.csv").drop(columns="quarter", errors="ignore")


def altered(fit, **changes):
    """A fit whose record has these fields changed."""
    return jv.Fit(dataclasses.replace(fit._results, **changes))


def radius(c):
    c = np.asarray(c)
    if len(c) == 0:
        return 0.0
    size = c.shape[0] * c.shape[1]
    top = np.hstack(list(c))
    return np.abs(np.linalg.eigvals(np.vstack([top, np.eye(size - len(top), size)]))).max()


def random_params(seed, m, p, q, ar=0.8, ma=0.7):
    rng = np.random.default_rng(seed)

    def polynomial(order, target):
        c = rng.normal(size=(order, m, m))
        return c * (target / radius(c)) ** np.arange(1, order + 1)[:, None, None] if order else c

    root = rng.normal(size=(m, m))
    sigma = root @ root.T / m + 0.5 * np.eye(m)
    return jv.Params(polynomial(p, ar), polynomial(q, ma), sigma, rng.normal(size=m))


def sample(seed, params, n, df=None):
    """A series from the defining recursion, after a burn-in."""
    phi, theta, sigma, mu = map(np.asarray, params)
    total = n + 300 + len(phi) + len(theta)
    a = np.random.default_rng(seed).normal(size=(total, len(mu))) @ np.linalg.cholesky(sigma).T
    if df:
        a *= np.sqrt((df - 2) / np.random.default_rng([seed, 1]).chisquare(df, (total, 1)))
    w = np.zeros_like(a)
    for t in range(len(phi) + len(theta), total):
        w[t] = a[t] + sum(c @ w[t - 1 - i] for i, c in enumerate(phi))
        w[t] -= sum(c @ a[t - 1 - j] for j, c in enumerate(theta))
    return w[-n:] + mu


def stacked_form(params):
    """Transition and loading of the stack (w(t), .., w(t-p+1), a(t), .., a(t-q+1))."""
    phi, theta, sigma, _ = map(np.asarray, params)
    m, p, q = len(sigma), max(len(phi), 1), len(theta)
    size = (p + q) * m
    a, b = np.eye(size, k=-m), np.eye(size, m)
    a[:m] = np.hstack([*(phi if len(phi) else [np.zeros((m, m))]), *-theta])
    if q:
        a[p * m : (p + 1) * m] = 0
        b[p * m : (p + 1) * m] = np.eye(m)
    return a, b


def autocovariances(params, count):
    a, b = stacked_form(params)
    m = b.shape[1]
    x = scipy.linalg.solve_discrete_lyapunov(a, b @ np.asarray(params.sigma) @ b.T)[:, :m]
    gamma = []
    for _ in range(count):
        gamma.append(x[:m])
        x = a @ x
    return np.array(gamma)


def covariance(params, n):
    gamma = autocovariances(params, n)
    both = np.concatenate([gamma[:0:-1].swapaxes(1, 2), gamma])
    blocks = both[np.subtract.outer(np.arange(n), np.arange(n)) + n - 1]
    return blocks.swapaxes(1, 2).reshape(n * gamma.shape[1], -1)


def gaussian(deviation, cov):
    root = np.linalg.cholesky(cov)
    z = scipy.linalg.solve_triangular(root, deviation, lower=True)
    return -0.5 * (len(z) * np.log(2 * np.pi) + z @ z) - np.log(np.diag(root)).sum()


def loglike(params, y):
    w = (np.asarray(y).reshape(len(y), -1) - np.asarray(params.mu)).ravel()
    seen = ~np.isnan(w)
    return gaussian(w[seen], covariance(params, len(y))[np.ix_(seen, seen)])


def student(deviation, cov, rows, df):
    """The log density of cells whose one-step errors, row by row, are t with these covariances."""
    root = np.linalg.cholesky(cov)
    z, total = scipy.linalg.solve_triangular(root, deviation, lower=True), 0.0
    for row in np.unique(rows):
        own = z[rows == row]
        total += scipy.stats.multivariate_t(0 * own, (df - 2) / df * np.eye(len(own)), df).logpdf(
            own
        )
    return total - np.log(np.diag(root)).sum()


def student_loglike(params, y, df):
    w = (np.asarray(y).reshape(len(y), -1) - np.asarray(params.mu)).ravel()
    seen, rows = ~np.isnan(w), np.arange(len(w)) // len(params.mu)
    return student(w[seen], covariance(params, len(y))[np.ix_(seen, seen)], rows[seen], df)


def projected(params, y, projection):
    """`integrated`, where `y(t) - projection y(t-1)` has the model `params`."""
    n = len(y)
    operator = np.kron(np.eye(n)[1:], np.eye(len(projection))) - np.kron(np.eye(n)[:-1], projection)
    y = y.copy()
    y[0, ~projection.any(axis=0)] = 0  # These cells enter nowhere.
    return _with_flat_gaps(params, y, operator)


def condition(params, y):
    """Mean and standard error of every cell given the observed ones."""
    w = (y - params.mu).ravel()
    seen, cov = ~np.isnan(w), covariance(params, len(y))
    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen]).T
    variance = np.where(seen, 0, np.diag(cov - gain @ cov[seen]))
    return (gain @ w[seen]).reshape(y.shape) + params.mu, np.sqrt(variance).reshape(y.shape)


def integrated(params, y, lags):
    """Log-likelihood, and mean and standard error of every cell, of levels with a flat start."""
    n, m = y.shape
    operator = np.eye(n)
    for lag in lags:
        operator = operator[lag:] - operator[:-lag]
    return _with_flat_gaps(params, y, np.kron(operator, np.eye(m)))


def _with_flat_gaps(params, y, operator):
    n, m = y.shape
    cov, gaps = covariance(params, len(operator) // m), np.isnan(y).ravel()
    levels = np.nan_to_num(y).ravel()
    deviation = operator @ levels - np.tile(params.mu, len(operator) // m)
    design = operator[:, gaps]
    weighted = np.linalg.solve(cov, design)
    precision = design.T @ weighted
    levels[gaps] = -np.linalg.solve(precision, weighted.T @ deviation)
    value = gaussian(deviation + design @ levels[gaps], cov)
    value += (gaps.sum() * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1]) / 2
    stderr = np.zeros(n * m)
    stderr[gaps] = np.sqrt(np.diag(np.linalg.inv(precision)))
    return value, levels.reshape(n, m), stderr.reshape(n, m)


def through_sums(params, y, weights=None, d=0, regression=0.0):
    """Dense algebra for series of which `y` shows sums, with `weights` by position.

    Their differences follow `params`, from a flat start: `d` is 0 or 1 for each series, or the
    projection of error correction. Returns the log-likelihood, and the mean and each row's
    covariance of the series and then of their sums.
    """
    (n, m), early = y.shape, 6
    rows, projection = n + early, d if np.ndim(d) == 2 else np.eye(m) * d
    summing = np.eye(rows * m) + np.kron(np.tri(rows, k=-1), projection)
    flat, seeing = np.tile(projection[:, projection.any(axis=0)], (rows, 1)), 0
    for j in range(m):
        own = sum(w * np.eye(rows, k=-k) for k, w in enumerate((weights or {}).get(j, [1])))
        seeing = seeing + np.kron(own, np.diag(np.eye(m)[j]))
    shift = np.pad(regression + np.zeros((n, m)), ((early, 0), (0, 0))).ravel()
    mean = summing @ np.tile(params.mu, rows) + shift
    cov = summing @ covariance(params, rows) @ summing.T
    seen = np.pad(~np.isnan(y), ((early, 0), (0, 0))).ravel()
    z = seeing[seen]
    inner, design, deviation = z @ cov @ z.T, z @ flat, y[~np.isnan(y)] - z @ mean
    gain, weighted = np.linalg.solve(inner, z @ cov).T, np.linalg.solve(inner, design)
    precision, reach = design.T @ weighted, flat - gain @ design
    start = np.linalg.solve(precision, weighted.T @ deviation)
    value = gaussian(deviation - design @ start, inner)
    value += (len(start) * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1]) / 2
    mean = mean + gain @ deviation + reach @ start
    cov = cov - gain @ z @ cov + reach @ np.linalg.solve(precision, reach.T)

    def by_row(mean, cov):
        blocks = cov.reshape(rows, m, rows, m)[range(rows), :, range(rows)]
        return mean.reshape(rows, m)[early:], blocks[early:]

    return value, by_row(mean, cov), by_row(seeing @ mean, seeing @ cov @ seeing.T)


def moved(fit, free):
    """The fit with these values of its free parameters, and the same data."""
    model, estimates = fit._results.model, fit._results.estimates
    x = estimates.x.copy()
    x[0, model.free] = free
    with jax.enable_x64(True):
        plain = np.asarray(model.form.reduced(jax.numpy.asarray(x[0])))[None]
    estimates = dataclasses.replace(estimates, x=x, reduced=plain)
    return altered(fit, estimates=estimates, known_state=None)


def delta_method(fit, function):
    """The Jacobian of `function(fit)` by differences, and that times `cov_params`."""
    estimates = fit._results.estimates.x[0, fit._results.model.free]
    jacobian = slope(lambda free: np.asarray(function(moved(fit, free))), estimates)
    return jacobian, jacobian @ fit.cov_params


def slope(f, x, step=1e-4):
    """Fourth-order central differences; the last axis is the direction."""

    def along(e):
        return (8 * (f(x + e) - f(x - e)) - f(x + 2 * e) + f(x - 2 * e)) / (12 * step)

    return np.stack([along(e) for e in step * np.eye(len(x))], axis=-1)


def assert_is_maximum(fit, dense, x):
    """`fit` has the value of `dense` at `x`, no slope, and its curvature, in seeded directions."""
    assert fit.status == jv.Status.CONVERGED, fit.message
    top, size = dense(x), 0.01
    np.testing.assert_allclose(fit.loglike, top, 1e-9)
    directions = np.random.default_rng(0).normal(size=(5, len(x)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    for step in size * directions @ np.linalg.cholesky(fit.cov_params).T:
        up, down = dense(x + step), dense(x - step)
        assert abs(up - down) / (2 * size) < 3e-4
        np.testing.assert_allclose(2 * top - up - down, size**2, 2e-3)


def garch(params, y, arch, garch, df=None, window=None):
    """The log-likelihood with GARCH, and each row's one-step standard deviations.

    The errors come from dense conditioning. The start is the mean square in `window` rows.
    """
    w = np.asarray(y).reshape(len(y), -1) - np.asarray(params.mu)
    (n, m), seen = w.shape, ~np.isnan(w)
    cov, rest, errors, covs = covariance(params, n), w.ravel().copy(), [], []
    for t in range(n):
        errors.append(rest[:m].copy())
        covs.append(cov[:m, :m].copy())
        own = np.flatnonzero(seen[t])
        gain = np.linalg.solve(cov[np.ix_(own, own)], cov[own, m:]).T
        rest, cov = rest[m:] - gain @ rest[own], cov[m:, m:] - gain @ cov[own, m:]
    variances = np.diagonal(covs, axis1=1, axis2=2)
    squares = np.square(errors) / variances
    h = last = np.nanmean(squares[:window], axis=0)
    total, deviations = 0.0, []
    for t in range(n):
        h = 1 - arch - garch + arch * last + garch * h
        last = np.where(seen[t], squares[t], h)
        deviations.append(np.sqrt(h * variances[t]))
        if seen[t].any():
            own = (covs[t] * np.sqrt(np.outer(h, h)))[np.ix_(seen[t], seen[t])]
            v = errors[t][seen[t]]
            total += student(v, own, np.zeros(len(v)), df) if df else gaussian(v, own)
    return total, np.array(deviations)
