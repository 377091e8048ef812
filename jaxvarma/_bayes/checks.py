"""A posterior for ArviZ, with what its model checks need: rows' densities, and replicated data.

Rows depend on one another, so the density for leave-one-out cross-validation is that of a row given
all the others (Bürkner, Gabry and Vehtari, 2021). Only normal shocks have it in closed form.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import innovations, kalman, terms
from .._core.densities import InnovationDistribution
from .._core.inference import left_out
from .._core.linalg import matmul
from .._core.simulation import from_innovations
from .._data.series import Series, bucket, with_rows
from .._kalman.blocks import at_estimates
from .._kalman.filter import deviations, filter_series, seen_baseline, unmodelled
from .._model.structure import Structure
from .draws import Draws, NutsDraws, as_mcmc, axes_of

_NUMBERS_AT_ONCE = 2**22


def to_arviz(draws: Draws) -> Any:
    """See `Posterior.to_arviz`."""
    try:
        import arviz
        import xarray
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError("to_arviz needs ArviZ: pip install arviz") from error
    (coords, dims), shape = axes_of(draws.model), draws.by_chain.shape[:2]
    is_old = arviz.__version__.startswith("0.")
    if isinstance(draws, NutsDraws):
        with jax.enable_x64(True):  # The posterior's own `mcmc` may have been continued.
            result = arviz.from_numpyro(
                as_mcmc(draws), coords=coords, dims=dims, log_likelihood=False
            )
    else:
        sites = draws.model.coefficients(draws.x)
        sites |= {"shrink": draws.scales} if draws.model.shrinkage else {}
        sites = {key: value.reshape(*shape, *value.shape[1:]) for key, value in sites.items()}
        result = arviz.from_dict(
            sites if is_old else {"posterior": sites}, coords=coords, dims=dims
        )
    y, (densities, replicas) = draws.series.y[0], _by_draw(draws)
    index: Any = draws.labels.index
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index  # so that it saves
    times, is_scored = (
        np.asarray(range(len(y)) if index is None else index),
        ~np.isnan(densities).any(0),
    )
    each = {"chain": range(shape[0]), "draw": range(shape[1])}
    cells = {"time": times, "series": [*draws.model.series]}
    groups: dict[str, tuple[np.ndarray, Any]] = {
        "observed_data": (y.copy(), cells),
        "log_likelihood": (densities[:, is_scored], each | {"time": times[is_scored]}),
        "posterior_predictive": (replicas, each | cells),
    }
    for name, (values, axes) in groups.items():
        group = xarray.Dataset({"y": ([*axes], values.reshape([*map(len, axes.values())]))}, axes)
        result[name] = group
    return result


def _by_draw(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's log density of each row, and its replica of the data.

    A row has NaN for a density if it is empty, or only starts the differences. A replica keeps
    those first rows, and the data's gaps.
    """
    s, x, y = draws.model.structure, draws.reduced, draws.series.y[0]
    rng, found = np.random.default_rng(draws.options.seed), []
    is_first = (np.arange(len(y)) < s.lost - s.lead) | unmodelled(s, y[None])[0, :, 0]
    pieces = 1 + len(x) * bucket(len(y)) * s.m * (s.m + s.lost) // _NUMBERS_AT_ONCE
    for part in np.array_split(x, min(pieces, len(x))):
        series = draws.series.take(np.zeros(len(part), int))
        densities, replicas = _checked(s, part, series, rng)
        found.append((densities if s.shocks.is_normal else _one_step(s, part, series), replicas))
    densities, replicas = map(np.concatenate, zip(*found, strict=True))
    densities[:, is_first | np.isnan(y).all(axis=1)] = np.nan
    return densities, np.where(is_first[:, None] | np.isnan(y), y, replicas)


def _checked(
    s: Structure, x: np.ndarray, series: Series, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows' densities were the shocks normal, and the replicas."""
    found, n = deviations(s, x, series), series.y.shape[1]
    # A VAR in levels starts from its first run of complete rows.
    first = s.lost if found.skipped is None else int(found.skipped[0].sum())
    rows = bucket(count := n + s.lead - first)
    later = [with_rows(a[:, first:], rows) for a in (found.w, found.observed)]
    run = at_estimates(check_kernel, s, found.w.shape[2], len(x) * rows)
    errors = with_rows(_innovations(s, x, count, rng), rows)
    both = run(np.arange(len(x)), x, found.w[:, first - s.lost : first], *later, errors)
    densities, w = (with_rows(a[:, count - 1 :: -1], n)[:, ::-1] for a in both)
    return densities, w + seen_baseline(s, found.baseline)


def _innovations(s: Structure, x: np.ndarray, rows: int, rng: np.random.Generator) -> np.ndarray:
    """Draw standardized one-step errors, and give them any GARCH's variances."""
    dist, sigma = s.dist(x), s.block(x, "sigma")
    z = dist.draw(rng, (len(x), rows, s.m))
    if not s.shocks.varies:
        return z
    root, scale = np.linalg.cholesky(sigma), np.ones((len(x), 1, s.m))
    shocks = z @ root.mT
    for t in range(rows):
        shocks[:, t : t + 1] *= np.sqrt(scale)
        scale = dist.next_scale(scale, (shocks[:, t] ** 2 / sigma.diagonal(0, 1, 2))[:, None])
    return shocks @ np.linalg.inv(root).mT


def check_kernel(s: Structure, x: Array, head: Array, w: Array, observed: Array, z: Array) -> tuple:
    """Return each row's density given the others, and the rows whose standardized errors are `z`.

    The densities integrate out any diffuse states. The rows start from their estimates.
    """
    process, differencing, seen = s.process(x), s.differencing(x), observed > 0
    system = s.system(process, differencing)
    state = kalman.initial_state(process, system, head, differencing)
    errors, precision = kalman.deletion_terms(system, state, w, seen)
    if w.shape[1] > 1:
        diffuse = terms.from_rows(kalman.run_filter(system, state, w, seen)[1].standardized)
        weights = jnp.concatenate([jnp.ones((1, 1)), -diffuse.slopes])
        relief = matmul(errors[..., 1:], diffuse.root.T)
        errors, precision = matmul(errors, weights), precision - matmul(relief, relief.mT)
        state = state._replace(mean=matmul(state.mean, weights))
    errors, logdet = left_out(errors, precision, seen)
    densities = InnovationDistribution().unit_density((errors**2).sum((1, 2)), seen.sum(1), s.m)
    return densities - logdet / 2, from_innovations(kalman.reduced(system, state), z)


def _one_step(s: Structure, x: np.ndarray, series: Series) -> np.ndarray:
    """Return each row's log density given the earlier ones; NaN if they do not predict it."""
    found, seen = filter_series(s, x, series), ~np.isnan(series.y)
    spread, errors = np.sqrt(found.scale), series.y - found.predicted
    is_known = seen & ~np.isnan(errors)
    root = innovations.observed_root(found.cov * spread[..., None] * spread[..., None, :], is_known)
    z = np.linalg.solve(root, np.where(is_known, errors, 0)[..., None])
    densities = s.dist(x).unit_density((z**2).sum(axis=(2, 3)), is_known.sum(axis=2), s.m)
    densities -= np.log(root.diagonal(axis1=2, axis2=3)).sum(axis=2)
    return np.where((is_known == seen).all(axis=2), densities, np.nan)
