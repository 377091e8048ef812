"""Residuals from one-step prediction errors, for NumPy or JAX arrays."""

from .linalg import Numbers


def standardized(errors: Numbers, cov: Numbers, seen: Numbers) -> Numbers:
    """Return `chol(F)^-1 v` for `errors` `(n, m)` of covariance `cov`, over the cells `seen`."""
    xp = errors.__array_namespace__()
    return xp.linalg.solve(observed_root(cov, seen), xp.where(seen, errors, 0)[..., None])[..., 0]


def rescaled(values: Numbers, sigma: Numbers, seen: Numbers) -> Numbers:
    """Give each row of standardized `values` the covariance of its observed block of `sigma`."""
    xp = values.__array_namespace__()
    return (observed_root(sigma[None], seen) * xp.where(seen, values, 0)[:, None]).sum(axis=2)


def observed_root(cov: Numbers, seen: Numbers) -> Numbers:
    """Factor each row's covariance, with the identity in place of its missing cells."""
    xp, both = cov.__array_namespace__(), seen[..., None] & seen[..., None, :]
    return xp.linalg.cholesky(xp.where(both, cov, xp.eye(seen.shape[-1], dtype=cov.dtype)[None]))
