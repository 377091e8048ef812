"""A factor model as one dense Gaussian vector, from its moving-average weights."""

import numpy as np
from scipy import stats

GROWTH = np.array([1, 2, 3, 2, 1]) / 3
_TERMS = 400


def coefficients(m, k, p, q, idiosyncratic=1, regressors=0, seed=0):
    rng = np.random.default_rng(seed)
    coef = {
        "loadings": rng.normal(size=(m, k)),
        "phi": rng.normal(size=(p, k, k)) * 0.15 / max(p, 1) + 0.5 * np.eye(k) / max(p, 1),
        "theta": rng.normal(size=(q, k, k)) * 0.3,
        "rho": rng.uniform(-0.6, 0.85, m * idiosyncratic),
        "variance": rng.uniform(0.3, 1.5, m),
        "mu": rng.normal(size=m),
        "beta": rng.normal(size=(m, regressors)),
    }
    return {key: value for key, value in coef.items() if value.size}


def factor_weights(coef, terms=_TERMS):
    k = coef["loadings"].shape[1]
    psi = np.zeros((terms, k, k))
    psi[0] = np.eye(k)
    for t in range(1, terms):
        psi[t] = sum(a @ psi[t - i] for i, a in enumerate(coef.get("phi", ()), 1) if i <= t)
        psi[t] -= coef["theta"][t - 1] if t <= len(coef.get("theta", ())) else 0
    return psi


class Dense:
    """Holds the factors, the series and their sums over `n` rows, as maps of one vector."""

    def __init__(self, coef, n, aggregate=None, exog=None):
        (m, k), aggregate = coef["loadings"].shape, aggregate or {}
        lead = max(map(len, aggregate.values()), default=1) - 1
        rows, psi, rho = n + lead, factor_weights(coef), coef.get("rho", np.zeros(m))
        lagged = [np.einsum("tij,tkj->ik", psi[h:], psi[: _TERMS - h]) for h in range(rows)]
        cov = np.zeros((rows, k + m, rows, k + m))
        for t, u in np.ndindex(rows, rows):
            cov[t, :k, u, :k] = lagged[t - u] if t >= u else lagged[u - t].T
            cov[t, k:, u, k:] = np.diag(coef["variance"] * rho ** abs(t - u) / (1 - rho**2))
        self.cov = cov.reshape(rows * (k + m), -1)
        whole = np.eye(len(self.cov)).reshape(rows, k + m, -1)
        series = coef["loadings"] @ whole[:, :k] + whole[:, k:]
        level = np.tile(coef.get("mu", np.zeros(m)), (rows, 1))
        if exog is not None:
            level[lead:] += exog @ coef["beta"].T

        def summed(a):
            result = a[lead:].copy()
            for j, weights in aggregate.items():
                result[:, j] = sum(w * a[lead - i : rows - i, j] for i, w in enumerate(weights))
            return result

        self.factors = np.zeros((n, k)), whole[lead:, :k]
        self.series, self.sums = (level[lead:], series[lead:]), (summed(level), summed(series))

    def draw(self, seed=0):
        noise = np.random.default_rng(seed).standard_normal(len(self.cov))
        return self.sums[0] + self.sums[1] @ np.linalg.cholesky(self.cov) @ noise

    def densities(self, y, df=None):
        """Return the log density of each row that has a cell, given the rows before it."""
        seen, found = ~np.isnan(y), []
        root = np.linalg.cholesky(self.sums[1][seen] @ self.cov @ self.sums[1][seen].T)
        parts = np.linalg.solve(root, (y - self.sums[0])[seen]), np.log(root.diagonal())
        for z, logs in zip(*(np.split(a, seen.sum(axis=1).cumsum()) for a in parts), strict=True):
            if len(z) and df:
                shape = np.eye(len(z)) * (df - 2) / df
                found.append(stats.multivariate_t.logpdf(z, shape=shape, df=df) - logs.sum())
            elif len(z):
                found.append((stats.norm.logpdf(z) - logs).sum())
        return np.array(found)

    def loglike(self, y, df=None):
        return self.densities(y, df).sum()

    def weights(self, y, part):
        """Return the slopes of a part's conditional mean in the observed cells."""
        known = self.sums[1][~np.isnan(y)]
        return part[1] @ (self.cov @ known.T @ np.linalg.inv(known @ self.cov @ known.T))

    def given(self, y, part):
        """Return a part's conditional mean, and each row's covariance."""
        seen, weights = ~np.isnan(y), self.weights(y, part)
        rest = part[1] - weights @ self.sums[1][seen]
        return part[0] + weights @ (y - self.sums[0])[seen], rest @ self.cov @ rest.mT


def simulated(coef, n, seed=0):
    """Return a long sample of the series themselves."""
    rng, (m, k) = np.random.default_rng(seed), coef["loadings"].shape
    shocks, noise = rng.standard_normal((n + 60, k)), rng.standard_normal((n + 60, m))
    factors = sum(np.roll(shocks, i, 0) @ psi.T for i, psi in enumerate(factor_weights(coef, 60)))
    noise = sum(np.roll(noise, i, 0) * coef.get("rho", 0.0) ** i for i in range(60))
    return (coef["mu"] + factors @ coef["loadings"].T + noise * coef["variance"] ** 0.5)[60:]
