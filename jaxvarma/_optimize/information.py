"""A cheap approximation to the Fisher information, and the penalty that goes with GARCH.

The information comes from the model's spectrum. Its inverse lets the search take nearly Newton
steps, whatever the correlation or persistence of the data. On a finer grid of frequencies it also
gives `auto` its standard errors. It takes JAX or NumPy arrays.

GARCH's information has no closed form, so it is taken along the data (Gauss-Newton), from the
derivatives of each row's log variance. Their mean acts like a change in `sigma`, whose information
is known, and their variation about the mean adds information of its own.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.densities import Density
from .._core.linalg import cholesky_pair, matmul, symmetrize, transpose
from .._core.sizes import LARGEST_SWEPT
from .._model.lag_algebra import invert
from .._model.structure import Structure
from .layouts import Data, searched_dist

_LEAST_ON_DF = 0.1  # The information on log(df - 2) vanishes as the shocks near the normal.
_LEAST = 0.3  # The information on a logarithm vanishes as `arch` or `garch` nears zero.
_DEEPEST = 10.0  # the geometric mean of the variances over that in `sigma`, where a penalty starts


def inverse_on(matrix: Array, free: Array, ridge: float) -> Array:
    """Invert the rows and columns of a positive matrix where `free` is 1; the others are zero.

    `ridge` is added to a unit diagonal. If rounding leaves no positive inverse,
    the diagonal's inverse stands in.
    """
    if isinstance(matrix, np.ndarray):
        return _inverse_by_lapack(matrix, free, ridge)
    identity = jnp.eye(len(matrix))
    scale = free / jnp.sqrt(jnp.abs((matrix * identity).sum(axis=0)) + 1e-300)
    outer = scale[:, None] * scale
    scaled = matrix * outer + jnp.where(free > 0, ridge, 1) * identity
    if len(matrix) <= LARGEST_SWEPT:
        inverse = symmetrize(swept(scaled))
    else:
        root = cholesky_pair(scaled)[1]
        inverse = matmul(root.T, root)
    is_positive = ((inverse * identity).sum(axis=0) > 0).all()
    return jnp.where(is_positive, inverse, identity) * outer


def _inverse_by_lapack(matrix: np.ndarray, free: Array, ridge: float) -> Any:
    from scipy.linalg.lapack import dpotrf, dpotri

    result, kept = np.zeros_like(matrix), np.ix_(free > 0, free > 0)
    if len(scale := 1 / np.sqrt(np.abs(matrix.diagonal()[free > 0]) + 1e-300)):
        outer, inverse = np.outer(scale, scale), np.eye(len(scale))
        root, failed = dpotrf(matrix[kept] * outer + ridge * inverse, lower=1, clean=1)
        if not failed and np.isfinite(lower := dpotri(root, lower=1)[0]).all():
            inverse = lower + np.tril(lower, -1).T
        result[kept] = inverse * outer
    return result


def swept(a: Array) -> Array:
    """Invert a stack of matrices by Gauss-Jordan sweeps, with no pivoting and no library call.

    Each sweep is one outer product, which loses digits only if a pivot is far above 1.
    """
    size = a.shape[-1]
    if size == 1:
        return _reciprocal(a)
    if isinstance(a, np.ndarray):
        return invert(a)

    def sweep(k: Array, a: Array) -> Array:
        row, column = (
            lax.dynamic_slice_in_dim(a, k, 1, axis, allow_negative_indices=False)
            for axis in (a.ndim - 2, a.ndim - 1)
        )
        pivot = lax.dynamic_slice_in_dim(row, k, 1, a.ndim - 1, allow_negative_indices=False)
        unit = (lax.iota(k.dtype, size) == k).astype(a.dtype)
        return a - (column - unit[:, None]) * ((row + unit) * _reciprocal(pivot))

    return lax.fori_loop(0, size, sweep, a)


def _reciprocal(a: Array) -> Array:
    """XLA's complex division guards against overflow, in code that does not vectorise."""
    if a.dtype.kind != "c" or isinstance(a, np.ndarray):
        return 1 / a
    scale = 1 / (a.real**2 + a.imag**2)
    return lax.complex(a.real * scale, -a.imag * scale)


def information(
    s: Structure,
    x: Array,
    n: Array,
    moments: Array,
    ridge: float = 0.0,
    fineness: int = 1,
    df: Array | None = None,
) -> Array:
    """Return the information in `n` rows at the search vector `x`, `(size, size)`.

    `moments` are those of `Data`. `ridge` adds the precision of a prior on the whitened
    coefficients, since the information itself is singular wherever factors cancel. `df` is that
    of any t shocks.
    """
    xp = x.__array_namespace__()
    sigma = s.block(x, "sigma") if xp is np else s.process(x).sigma
    precision = swept(sigma)
    blocks, gain, mean_precision = [], xp.eye(s.m), precision
    for ar, ma in s.pairs:
        inside = 1 / (1 + 2 * s.spacing(ar) / n)  # A sample cannot resolve a sharper peak.
        pair = s.block(x, ar), s.block(x, ma)
        block, at_zero, mean = _lag_block(*pair, sigma, precision, inside, fineness)
        prior = xp.kron(xp.eye(len(block) // s.m**2), xp.kron(precision, sigma))
        blocks.append(n * block + ridge * prior)
        gain, mean_precision = matmul(at_zero, gain), mean if ar == "phi" else mean_precision
    if s.design_width:
        level_precision = matmul(matmul(gain.T, precision), gain)
        # The inverse spectrum at zero weighs a regressor's level, and its mean weighs the jumps.
        block = xp.kron(level_precision, moments[0]) + xp.kron(mean_precision / 2, moments[1])
        if s.integration:
            block = _integrated_block(s, x, block)
        elif s.mean and s.regressors:
            order = np.argsort(s.regression(np.arange(s.size)).ravel())
            block = block[order[:, None], order]
        blocks.append(block)
    if df is not None:
        efficiency = (df + s.m) / (df + s.m + 2) * df / (df - 2)
        blocks = [*(efficiency * block for block in blocks), _student_block(s, precision, df, n)]
    else:
        blocks.append(n * _sigma_block(s, precision))
    if s.shocks.varies:  # `with_volatility` fills this in.
        blocks.append(xp.zeros((2 * s.m, 2 * s.m)))
    if s.is_noisy:  # a rough figure for the roots of variances, in series of unit variance
        blocks.append(n / 2 * xp.eye(s.m))
    ends = np.cumsum([len(block) for block in blocks]).tolist()
    pairs = zip(blocks, ends, strict=True)
    return xp.concatenate([xp.pad(b, ((0, 0), (e - len(b), s.size - e))) for b, e in pairs])


def _sigma_block(s: Structure, precision: Array) -> Array:
    """Return one normal row's information on the stored entries of `sigma`."""
    xp = precision.__array_namespace__()
    duplicate = xp.asarray(s.duplication, precision.dtype)
    return matmul(duplicate.T, matmul(xp.kron(precision, precision), duplicate)) / 2


def _student_block(s: Structure, precision: Array, df: Array, n: Array) -> Array:
    """Return the information on `sigma` and `log(df - 2)` (Lange, Little and Taylor, 1989).

    Theirs is for the scatter `S = sigma (df - 2) / df`, and in terms of `trace(S^-1 dS)`.
    """
    xp, m, wide = precision.__array_namespace__(), s.m, df + s.m + 2
    of_sigma = matmul(precision.reshape(1, -1), xp.asarray(s.duplication, precision.dtype))[0]
    last = xp.append(xp.zeros_like(of_sigma), 1)
    trace, of_df = xp.append(of_sigma, 2 * m / df), last * (df - 2)
    normal = xp.pad(_sigma_block(s, precision), (0, 1)) + _both_ways(trace, last) / df
    normal -= 2 * m / df**2 * xp.outer(last, last)
    own = (_trigamma(df / 2) - _trigamma((df + m) / 2)) / 4
    own -= m * (wide + 2) / (2 * df * (df + m) * wide)
    block = (df + m) / wide * normal - xp.outer(trace, trace) / (2 * wide)
    block += own * xp.outer(of_df, of_df) - _both_ways(trace, of_df) / ((df + m) * wide)
    return n * block + _LEAST_ON_DF * xp.outer(last, last)


def _both_ways(a: Array, b: Array) -> Array:
    return a[:, None] * b + b[:, None] * a


def _trigamma(x: Array) -> Array:
    """Two steps of the recurrence, then the asymptotic series: five digits from `x = 1` on."""
    r = 1 / (x + 2)
    return 1 / x**2 + 1 / (x + 1) ** 2 + r + r**2 / 2 + r**3 / 6 - r**5 / 30 + r**7 / 42


def _lag_block(
    phi: Array, theta: Array, sigma: Array, precision: Array, inside: Array, fineness: int
) -> tuple[Array, Array, Array]:
    """Return one row's information on a pair of factors; `theta^-1 phi` at frequency zero; and the
    mean of their inverse spectrum. Every inverse root is first multiplied by `inside`.

    The information is the mean over frequencies of `(theta^-* sigma^-1 theta^-1) x (X sigma X*)`,
    where `X` takes the shocks to the lagged values and shocks that the coefficients multiply.
    A block depends on its two lags only through their distance, so each distance is summed once.
    """
    xp, p, q, m = sigma.__array_namespace__(), len(phi), len(theta), len(sigma)
    count = fineness * max(12, 3 * (p + q))
    grid = np.append(0, np.arange(count) + 0.5) / count  # squared below: data peak near zero
    z, weight = np.exp(1j * np.pi * grid**2), (2 * grid / count)[:, None, None]

    def on_grid(c: Array) -> Array:
        lags = np.arange(1, len(c) + 1)
        terms = matmul(z[:, None] ** lags * inside**lags, c.reshape(-1, m * m).astype(complex))
        return xp.eye(m) - terms.reshape(-1, m, m)

    values = xp.stack([on_grid(phi), on_grid(theta)])
    inverses = swept(values)
    transfer, whitener = matmul(inverses, values[::-1])
    lag, kind = np.r_[:p, :q], np.repeat([0, 1], [p, q])
    distances, distance = np.unique(lag - lag[:, None], return_inverse=True)
    delays = weight * z[:, None, None] ** distances[:, None]
    left = delays * _weighed(inverses[1], precision).reshape(len(z), 1, -1)
    unlagged = xp.concatenate([transfer, -xp.broadcast_to(np.eye(m), transfer.shape)], 1)
    right = _weighed(transpose(unlagged), sigma)
    left, right = left.reshape(len(z), -1), right.reshape(len(z), -1)
    table = matmul(left.real.T, right.real) - matmul(left.imag.T, right.imag)
    table = table.reshape(-1, m, m, 2, m, 2, m)
    block = table[distance.reshape(p + q, -1), :, :, kind[:, None], :, kind]
    block = block.transpose(0, 2, 4, 1, 3, 5)
    mean = (weight * _weighed(whitener, precision).real).sum(axis=0)
    return block.reshape((p + q) * m * m, -1), whitener[0].real, mean


def _weighed(a: Array, middle: Array) -> Array:
    """Return `a* middle a` for a stack of complex `a`."""
    return matmul(transpose(a).conj(), matmul(middle.astype(complex), a))


def _integrated_block(s: Structure, x: Array, block: Array) -> Array:
    """Carry to the parameters the information `block` on the coefficients of a row's regression
    on 1, the regressors now and before, and the row before.
    """
    xp = x.__array_namespace__()
    part = slice(s.slices["mu"].start, s.slices["integration"].stop)

    def coefficients(entries: Array) -> Array:
        whole = xp.pad(entries, (part.start, s.size - part.stop))
        mu, beta, projection = s.block(whole, "mu"), s.block(whole, "beta"), s.projection(whole)
        return xp.hstack([mu[:, None], beta, -projection @ beta, projection]).ravel()

    if xp is np:  # The coefficients are linear in each entry.
        moved = [coefficients(x[part] + step) for step in np.eye(len(x[part]))]
        jacobian: Any = (np.array(moved) - coefficients(x[part])).T
    else:
        jacobian = jax.jacfwd(coefficients)(x[part])
    return matmul(jacobian.T, matmul(block, jacobian))


def volatility_penalty(found: Density, data: Data[Array]) -> Array:
    """Keep `sigma` from falling far below a series' usual variance.

    Otherwise a chance downward drift in the squares can send it to zero, and distant intervals
    with it. Also, the rows that shrunk coefficients take have that usual variance, not `sigma`.
    """
    excess = found.logs / jnp.maximum(found.known.sum(axis=0), 1) - math.log(_DEEPEST)
    floor = jnp.where(excess > 0, excess**2, 0).sum() * data.prior.any()
    return (floor - data.spent / data.length * found.logs.sum()) / 2


def with_volatility(s: Structure, x: Array, held: Array, found: Density, constant: Array) -> Array:
    """Return the information at the reduced form `x`, from that of `constant` variance."""
    assert found.squares is not None
    squares, known = found.squares, found.known
    is_arch, is_garch = (1.0 * s.mask(key) for key in ("arch", "garch"))

    def log_variances(step: Array) -> Array:
        """Move every series' log variance in `sigma`, and its two GARCH parameters."""
        dist = searched_dist(s, x + step[1] * is_arch + step[2] * is_garch, held)
        return step[0] + jnp.log(dist.scales(squares * jnp.exp(-step[0]), known)[:-1])

    share = jnp.where(known, 1 / jnp.maximum(known.sum(axis=0), 1), 0)
    jacobian = jax.jacfwd(log_variances)(jnp.zeros(3))
    mean = (share[..., None] * jacobian).sum(axis=0)
    jacobian -= mean
    spread = (share[..., None, None] * jacobian[..., None] * jacobian[..., None, :]).sum(axis=0)

    def of_series(**blocks: np.ndarray) -> np.ndarray:
        return s.join(blocks, (s.m,))

    own, variances = np.eye(s.m), jnp.diagonal(s.process(x).sigma)
    on_sigma = of_series(sigma=own[:, None] * own[..., None]) / variances[:, None]
    steps = jnp.stack([on_sigma, of_series(arch=own), of_series(garch=own)], axis=1)
    widening = x * of_series(sigma=(own[:, None] + own[..., None]) / 2)
    weights = (matmul(widening, constant) * widening).sum(axis=1)
    varying = matmul(weights[:, None, None] * spread, steps).reshape(-1, s.size)

    # Calm rows say most about the regression.
    precision = (share / found.scale[:-1]).sum(axis=0)[:, None]
    regression = ((precision**0.5 - 1) * of_series(mu=own, beta=own[..., None])).sum(axis=0)
    surplus = (mean[..., None] * steps).sum(axis=1) - on_sigma
    change = jnp.diag(1 + regression) + matmul(widening.T, surplus)
    total = matmul(change.T, matmul(constant, change))
    total += matmul(steps.reshape(-1, s.size).T, varying)
    return total + _LEAST * np.diag(is_arch + is_garch)
