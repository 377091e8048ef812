"""What the search for a factor model needs: a gradient, starts, and an approximate information.

The data are scaled, and a bounded parameter is a sine or a square of its coordinate. A maximum at
the bound is then an ordinary one, which the search reaches at its usual speed.

The information costs time linear in the number of series. Were the factors known, each series would
be a regression of its own, and so would the factors' dynamics. That gives blocks, and their inverse
gives the steps of the EM algorithm. EM is slow where all the series move together: to rescale, mix
or shift the factors. Those few *joint* directions are added, as in parameter-expanded EM (Liu,
Rubin and Wu 1998).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._core.densities import InnovationDistribution
from ..._core.linalg import solve_stein
from ..._model.forms.factors import FactorStructure
from ..._model.lag_algebra import damp, radius
from .filter import CollapsedFilter, Means, Smoother, times
from .system import Coefficients, FactorLayout, FactorSystem, as_seen, design

LEAST_VARIANCE = 1e-6  # of a series' noise, as a share of the series' own
LARGEST_RHO = 0.9999
_TAIL, _TAIL_RANGE = 0.201, 0.199  # of 1 / df, so that df runs from 2.5 to 500
_FIRST_DF = 10.0
_LARGEST_ROOT = 0.97
_LEAST_OWN_SHARE = 1e-4


class FactorGradient(NamedTuple):
    """The log-likelihood's gradient."""

    coefficients: Coefficients
    cells: np.ndarray  # in the deviations, (n, m)
    df: float
    weights: np.ndarray  # (n, 1): of each row's squares under t innovations; 1 if normal


def score(run: CollapsedFilter, found: Means, dist: InnovationDistribution) -> FactorGradient:
    """Differentiate a pass that began from the stationary state."""
    system = run.system
    weights, of_df = _of_innovations(dist, run.squares(found), system.layout.seen.sum(axis=1))
    pull = found.errors @ system.view
    later, whole = run.backward(weights * pull)
    mixed = (whole - weights * pull / 2)[:, :, None] * pull[:, None]
    own = (mixed + mixed.mT - run.curvature) / 2
    of_cov = run.backward_matrices(own)
    gradient, cells = run.data_gradient(found, later, weights)
    of_cells = _through_cells(run, found, weights, gradient, later, of_cov)
    of_state = _through_state(run, found, whole, own + run.kept.mT @ of_cov @ run.kept)
    return FactorGradient(Coefficients(*map(np.add, of_cells, of_state)), cells, of_df, weights)


def _of_innovations(
    dist: InnovationDistribution, squares: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, float]:
    if dist.df is None:
        return np.ones((len(squares), 1)), 0.0
    from scipy.special import digamma

    df = float(dist.df)
    weights = (df + counts) / (df - 2 + squares)
    terms = digamma((df + counts) / 2) - digamma(df / 2) - np.log1p(squares / (df - 2))
    return weights[:, None], float((terms + (weights * squares - counts) / (df - 2)).sum() / 2)


def _through_cells(
    run: CollapsedFilter,
    found: Means,
    weights: np.ndarray,
    gradient: np.ndarray,
    later: np.ndarray,
    of_cov: np.ndarray,
) -> Coefficients:
    """Return the gradient that comes through the ordinary cells' loadings, decay and variance."""
    system, c = run.system, run.system.c
    (m, k), precision, decay = c.loadings.shape, system.precision, system.decay
    gradient, scaled = gradient * system.is_ordinary, precision * found.residuals
    moved, doubt = times(run.cov, later), run.cov / 2 + run.cov @ of_cov @ run.cov

    def summed(cells: np.ndarray, now: np.ndarray, before: np.ndarray) -> np.ndarray:
        by_slot = (system.by_slot * cells[:, None]).reshape(-1, m)
        return cells.T @ now + by_slot.T @ before.reshape(len(by_slot), -1)

    def with_factors(cells: np.ndarray, states: np.ndarray) -> np.ndarray:
        return summed(cells, states[:, system.first : system.collapsed], -states[:, : system.first])

    now, cross, before = system.blocks(doubt)
    twice = (system.by_slot * (precision * decay)[:, None]).reshape(-1, m)
    squared = summed(precision, now, -2 * cross) + twice.T @ before.reshape(len(twice), -1)
    squared = squared.reshape(m, k, k)
    loadings = with_factors(scaled, moved) - with_factors(gradient, found.filtered)
    loadings -= times(squared + squared.mT, c.loadings)

    now, cross, before = system.quadratics(doubt)
    moved_now, moved_before = system.projected(moved)
    rest = now - decay * (2 * cross - decay * before)
    rest -= found.residuals * (moved_now - decay * moved_before)
    of_spread = (weights * scaled**2 - precision) / 2 + precision**2 * rest
    of_decay = gradient * (system.projected(found.filtered)[1] - found.earlier)
    of_decay += 2 * precision * (cross - decay * before) - scaled * moved_before
    of_decay -= 2 * of_spread * decay * system.long_run
    variance, gap = (of_spread * (1 - decay**2)).sum(axis=0) / (1 - c.rho**2), system.layout.gap
    rho = (of_decay * gap * system.powers((gap - 1).clip(0))).sum(axis=0)
    rho += 2 * c.rho * system.long_run * variance
    return Coefficients(loadings, 0 * c.phi, 0 * c.theta, rho, variance)


def _through_state(
    run: CollapsedFilter, found: Means, of_mean: np.ndarray, of_cov: np.ndarray
) -> Coefficients:
    """Return the gradient that comes through the transition, given that in the predicted states."""
    system, c, first = run.system, run.system.c, run.system.first
    (transition, impact), k, size = system.core, system.s.k, system.s.process_size
    before = np.concatenate([run.start[None], run.cov[:-1]])[..., first:]
    moves = 2 * (of_cov[:, first:] @ system.transitions @ before).sum(axis=0)
    moves += of_mean[1:, first:].T @ found.filtered[:-1, first:]
    opening = system.transitions[0, :, first:]
    of_start = solve_stein(transition.T, opening.T @ of_cov[0] @ opening)
    moves += 2 * of_start @ transition @ system.core_cov
    noise = of_cov[:, first:, first:].sum(axis=0) + of_start
    shocks, own, heads = 2 * noise @ impact[:, :k], system.layout.carried, system.heads[:-1]

    loadings, rho, variance = (np.zeros_like(a) for a in (c.loadings, c.rho, c.variance))
    loadings[own] = moves[heads] @ transition[:k].T - c.rho[own, None] * moves[heads, :k]
    loadings[own] += shocks[heads]
    rho[own] = moves[heads, heads] - (moves[heads, :k] * c.loadings[own]).sum(axis=1)
    variance[own] = noise[heads, heads]
    moves[:k] += c.loadings[own].T @ moves[heads]
    phi, theta = (a[:size, :k].reshape(-1, k, k) for a in (moves, -shocks))
    return Coefficients(loadings, phi[: len(c.phi)], theta[1 : len(c.theta) + 1], rho, variance)


class FactorPoint(NamedTuple):
    """An evaluation, in the search's coordinates."""

    z: np.ndarray
    loglike: float
    gradient: np.ndarray
    run: CollapsedFilter
    found: Means
    weights: np.ndarray  # of the rows, under t innovations


class Objective:
    """The log-likelihood of `y`, whose vector is held at `fixed` where that is not NaN.

    A *scaled* vector describes the data less their least-squares regression, over their spread.
    """

    def __init__(
        self, s: FactorStructure, fixed: np.ndarray, y: np.ndarray, exog: np.ndarray
    ) -> None:
        self.s, self.free, self.seen = s, np.isnan(fixed), ~np.isnan(y)
        before = np.zeros((s.aggregation.reach, s.regressors))
        self.design = design(s, np.nan_to_num(exog), before)
        slopes = s.regression(fixed).copy()
        for j, own in enumerate(slopes):
            columns, is_free = self.design[self.seen[:, j], j], np.isnan(own)
            rest = y[self.seen[:, j], j] - columns @ np.nan_to_num(own)
            sizes = np.linalg.norm(columns[:, is_free], axis=0)
            own[is_free] = np.linalg.lstsq(columns[:, is_free] / sizes, rest)[0] / sizes
        y = y - (self.design * slopes).sum(axis=-1)
        scale = np.sqrt(np.nanmean(y**2, axis=0)) / np.abs(s.aggregation.totals) ** 0.5
        self.y, self.jacobian = y / scale, -float(self.seen.sum(axis=0) @ np.log(scale))
        self.origin = s.join(s.regression_blocks(slopes))
        units = {"loadings": scale[:, None], "variance": scale**2, "mu": scale}
        self.units = s.join(units | {"beta": scale[:, None]}, fill=1)
        self.fixed, self.layout = self.scaled(fixed), FactorLayout.of(s, self.seen, for_gaps=False)
        self.evaluations = 0

    def scaled(self, x: np.ndarray) -> np.ndarray:
        return (x - self.origin) / self.units

    @cached_property
    def _bounded(self) -> tuple[np.ndarray, ...]:
        return tuple(self.s.mask(key) for key in ("rho", "variance", "df"))

    def natural(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the scaled vector, and the derivative of each entry in its coordinate."""
        (rho, variance, df), x, dx_dz = self._bounded, z.copy(), np.ones(len(z))
        x[rho], dx_dz[rho] = LARGEST_RHO * np.sin(z[rho]), LARGEST_RHO * np.cos(z[rho])
        x[variance], dx_dz[variance] = LEAST_VARIANCE + z[variance] ** 2, 2 * z[variance]
        x[df] = 1 / (_TAIL + _TAIL_RANGE * np.sin(z[df]))
        dx_dz[df] = -(x[df] ** 2) * _TAIL_RANGE * np.cos(z[df])
        return np.where(self.free, x, self.fixed), dx_dz

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """Invert `natural`, keeping off the bounds, where no gradient would lead away."""
        (rho, variance, df), z = self._bounded, np.where(self.free, x, self.fixed)
        z[rho] = np.arcsin((z[rho] / LARGEST_RHO).clip(-0.99999, 0.99999))
        z[variance] = np.sqrt((z[variance] - LEAST_VARIANCE).clip(LEAST_VARIANCE / 100))
        z[df] = np.arcsin(((1 / z[df] - _TAIL) / _TAIL_RANGE).clip(-0.9999, 0.9999))
        return z

    def filtered(self, x: np.ndarray) -> tuple[CollapsedFilter, Means]:
        """Run the filter at a scaled vector."""
        run = CollapsedFilter(FactorSystem(self.s, Coefficients.of(self.s, x), self.layout))
        return run, run.means(self.y - (self.design * self.s.regression(x)).sum(axis=-1))

    def densities(self, z: np.ndarray) -> np.ndarray:
        """Return each row's log density."""
        x = self.natural(z)[0]
        run, found = self.filtered(x)
        return run.densities(found, self.s.dist(x))

    def __call__(self, z: np.ndarray) -> FactorPoint | None:
        """Evaluate, or return `None` outside the model."""
        s, (x, dx_dz) = self.s, self.natural(z)
        if not np.isfinite(x).all() or radius(s.block(x, "phi")) >= 1:
            return None
        self.evaluations += 1
        (run, found), dist = self.filtered(x), s.dist(x)
        value, of = run.densities(found, dist).sum() + self.jacobian, score(run, found, dist)
        regression = s.regression_blocks(-np.einsum("tm,tmc->mc", of.cells, self.design))
        gradient = s.join({**of.coefficients._asdict(), **regression, "df": of.df}) * dx_dz
        if not np.isfinite(value + gradient.sum()):
            return None
        return FactorPoint(z, float(value), gradient * self.free, run, found, of.weights)


def start(objective: Objective, attempt: int) -> np.ndarray:
    """Return a scaled vector. The first comes from the components of each series' own AR(1) errors,
    the second from those of the series, and later ones from random weightings of the series.
    """
    s, y = objective.s, np.nan_to_num(objective.y)
    y[:, s.aggregation.columns] = 0
    y = y if y.any() else np.nan_to_num(objective.y)
    rho = _autocorrelation(y) * (attempt % 2 == 0)
    weights = 1 / np.sqrt(1 - rho**2)
    if attempt > 1:
        weights *= np.random.default_rng(attempt).exponential(size=s.m)
    errors, y = (y - rho * _lagged(y, 1)) * weights, y * weights
    may_load, factors = s.block(objective.fixed, "loadings") != 0, np.zeros((len(y), s.k))
    for j in np.argsort(may_load.sum(axis=0), kind="stable"):
        direction = _component(errors * may_load[:, j])
        factors[:, j], along = y @ direction, errors @ direction
        slopes = along @ errors / (along @ along + 1e-300)
        errors, y = errors - np.outer(along, slopes), y - np.outer(factors[:, j], slopes)
    # A little noise keeps the factors independent where the series are too few.
    factors += 1e-3 * np.random.default_rng(0).standard_normal(factors.shape)
    return _given_factors(objective, factors, may_load)


def _component(table: np.ndarray) -> np.ndarray:
    """Return the first principal direction, by subspace iteration, which is linear in the size."""
    basis = np.random.default_rng(0).standard_normal((table.shape[1], min(6, *table.shape)))
    for _ in range(12):
        basis = np.linalg.qr(table.T @ (table @ basis))[0]
    direction = basis @ np.linalg.svd(table @ basis, full_matrices=False)[2][0]
    return direction * np.sign(direction.sum() or 1)


def _lagged(values: np.ndarray, lag: int) -> np.ndarray:
    return np.pad(values, ((lag, 0), (0, 0)))[: len(values)]


def _autocorrelation(values: np.ndarray) -> np.ndarray:
    ratio = (values[1:] * values[:-1]).sum(axis=0) / ((values**2).sum(axis=0) + 1e-300)
    return ratio.clip(-_LARGEST_ROOT, _LARGEST_ROOT)


def _given_factors(objective: Objective, factors: np.ndarray, may_load: np.ndarray) -> np.ndarray:
    """Estimate the rest by least squares."""
    s, p, k = objective.s, objective.s.order[0], objective.s.k
    lags = np.hstack([factors[:, :0], *(_lagged(factors, lag + 1) for lag in range(p))])
    slopes = np.linalg.lstsq(lags, factors)[0]
    shocks = factors - lags @ slopes
    cov = shocks.T @ shocks / len(shocks) + 1e-9 * np.eye(k)
    root = np.linalg.cholesky(cov) if may_load.all() else np.diag(cov.diagonal() ** 0.5)
    phi = np.linalg.inv(root) @ slopes.reshape(p, k, k).mT @ root
    phi = damp(phi, _LARGEST_ROOT / np.maximum(radius(phi), _LARGEST_ROOT))
    seen_as = as_seen(s, np.linalg.solve(root, factors.T).T) * objective.seen[..., None]
    seen_as, y = (seen_as * may_load).swapaxes(0, 1), np.nan_to_num(objective.y).T[..., None]
    loadings = np.linalg.solve(seen_as.mT @ seen_as + np.eye(k), seen_as.mT @ y)
    noise = (y - seen_as @ loadings)[..., 0].T
    rho = _autocorrelation(noise) * s.idiosyncratic
    spread = (noise**2).sum(axis=0) / objective.seen.sum(axis=0) / squared_weights(s)
    blocks = {"loadings": loadings[..., 0], "phi": phi, "rho": rho, "df": _FIRST_DF}
    return s.join(blocks | {"variance": spread.clip(0.05) * (1 - rho**2)})


def squared_weights(s: FactorStructure) -> np.ndarray:
    """Return the variance that each column shows of white noise."""
    return np.array([np.dot(own, own) for own in s.aggregation.weights] or [1.0] * s.m)


def normalised(objective: Objective, x: np.ndarray) -> np.ndarray:
    """Return the same model with an invertible `theta` and triangular first loadings."""
    s, c = objective.s, Coefficients.of(objective.s, x)
    change, theta = np.eye(s.k), c.theta
    if radius(theta) > 1:
        change, theta = _invertible(FactorSystem(s, c._replace(phi=0 * c.phi), objective.layout))
    rotation, triangle = np.linalg.qr((c.loadings[: s.k] @ change).T)
    change = change @ rotation * np.where(triangle.diagonal() < 0, -1, 1)
    blocks = {"phi": c.phi, "theta": theta}
    blocks = {key: np.linalg.inv(change) @ lags @ change for key, lags in blocks.items()}
    return s.join(s.split(x) | blocks | {"loadings": np.tril(c.loadings @ change)})


def _invertible(system: FactorSystem) -> tuple[np.ndarray, np.ndarray]:
    """Return a root of the covariance of a moving average's innovations, and their `theta`."""
    from scipy.linalg import solve_discrete_are

    (shift, impact), k = system.factor_process, system.s.k
    try:
        cov = solve_discrete_are(shift.T, np.eye(len(shift), k), impact @ impact.T, 0 * np.eye(k))
    except (np.linalg.LinAlgError, ValueError):  # A root is on the circle, to rounding.
        return np.eye(k), system.c.theta
    gain = (cov[:, :k] @ np.linalg.inv(cov[:k, :k])).reshape(-1, k, k)
    return np.linalg.cholesky(cov[:k, :k]), -gain[1 : len(system.c.theta) + 1]


class Information:
    """The approximation at one point, in the search's coordinates."""

    def __init__(self, objective: Objective, point: FactorPoint) -> None:
        s, system, run = objective.s, point.run.system, point.run
        self.objective, (self.x, self.dx_dz) = objective, objective.natural(point.z)
        states = Smoother(run, True).states(point.found)
        self.factors = states[:, system.first : system.collapsed]
        shares = system.precision * system.explained_variance(run.cov)
        # How much of each series' noise is taken for the factors.
        self.leverage = shares.sum(axis=0) / objective.seen.sum(axis=0)
        where = np.arange(s.size)
        own = [s.block(where, key).reshape(s.m, -1) for key in ("loadings", "mu", "beta", "rho")]
        self.by_series = np.hstack([*own, s.block(where, "variance")[:, None]])
        self.shared = np.setdiff1d(where, self.by_series)
        self.roots = [
            self._inverse_root(self._of_series(point), self.by_series),
            self._inverse_root(self._of_dynamics()[None], self.shared[None]),
        ]
        self.joint = self._joint(point) * objective.free

    def _of_series(self, point: FactorPoint) -> np.ndarray:
        objective, system = self.objective, point.run.system
        s, seen, rho = objective.s, objective.seen, system.c.rho
        columns = np.concatenate([as_seen(s, self.factors), objective.design], axis=-1)
        noise = point.found.y - (columns[..., : s.k] * system.c.loadings).sum(axis=-1)
        earlier, each = system.layout.earlier, np.arange(s.m)
        before = np.pad(columns, ((1, 0), (0, 0), (0, 0)))[earlier, each]
        columns = columns - system.decay[..., None] * before
        gap, left = system.layout.gap, (1 - self.leverage).clip(_LEAST_OWN_SHARE)
        if s.idiosyncratic:
            lagged = np.pad(noise, ((1, 0), (0, 0)))[earlier, each]
            columns = np.dstack([columns, lagged * gap * system.powers((gap - 1).clip(0))])
        weights = seen * point.weights * left / system.spread / squared_weights(s)
        columns = (columns * np.sqrt(weights)[..., None]).swapaxes(0, 1)
        blocks, counts = np.pad(columns.mT @ columns, ((0, 0), (0, 1), (0, 1))), seen.sum(axis=0)
        blocks[:, -1, -1] = counts * (left / system.c.variance) ** 2 / 2
        if s.idiosyncratic:
            is_carried = np.isin(each, system.layout.carried)
            more = 2 * rho**2 / (1 - rho**2) + 1 + counts * is_carried / 4
            blocks[:, -2, -2] += more / (1 - rho**2)
        return blocks

    def _of_dynamics(self) -> np.ndarray:
        s, (n, k) = self.objective.s, self.factors.shape
        p, matrix = s.order[0], n * np.eye(len(self.shared))
        lags = np.zeros((n, p, k))
        for lag in range(p):
            lags[lag + 1 :, lag] = self.factors[: max(n - lag - 1, 0)]
        gram = np.einsum("tia,tjb,cd->icajdb", lags, lags, np.eye(k)).reshape(p * k * k, p * k * k)
        matrix[: len(gram), : len(gram)] = gram + 0.02 * n * np.eye(len(gram))
        if "df" in s.keys:
            matrix[-1, -1] = n / 2 * (s.m / (s.m + self.x[-1]) / self.x[-1]) ** 2
        return matrix

    def _inverse_root(self, blocks: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return `R` such that `R R'` inverts the blocks in their free coordinates."""
        s, free = self.objective.s, self.objective.free[places]
        dx_dz = self.dx_dz[places] * free
        # At a bound the derivative vanishes, and what is left is the curvature of the coordinate.
        least = len(self.factors) * (s.mask("variance") + 0.02 * s.mask("rho", "df"))[places]
        identity = np.eye(places.shape[1])
        blocks = blocks * dx_dz[..., None] * dx_dz[:, None]
        own = np.maximum(blocks.diagonal(axis1=1, axis2=2), least + 1e-300) + ~free
        blocks = blocks / np.sqrt(own[..., None]) / np.sqrt(own[:, None]) * (1 - identity)
        root = np.linalg.inv(np.linalg.cholesky(blocks + (1 + 1e-10) * identity)).mT
        return root * (free / np.sqrt(own))[..., None]

    def _joint(self, point: FactorPoint) -> np.ndarray:
        """Return the joint directions, each about one standard error long."""
        s, c, (n, k) = self.objective.s, point.run.system.c, self.factors.shape
        mixes = np.eye(k * k).reshape(-1, 1, k, k) / np.sqrt(2 * n)
        blocks = {"phi": c.phi @ mixes - mixes @ c.phi, "theta": c.theta @ mixes - mixes @ c.theta}
        mixing = s.join(blocks | {"loadings": c.loadings @ mixes[:, 0]}, (k * k,))
        long_run = np.linalg.solve(np.eye(k) - c.phi.sum(axis=0), np.eye(k) - c.theta.sum(axis=0))
        long_run /= np.sqrt(n + np.abs(long_run).max())
        shifting = s.join({"mu": (c.loadings @ long_run).T}, (k,))
        scaling = point.z * s.mask("loadings", "variance") / np.sqrt(2 * n * s.df(self.x))
        return np.vstack([mixing, shifting, scaling])

    def blocks_solve(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply `(size, count)` by the inverse of the blocks."""
        result = np.zeros(vectors.shape)
        for root, places in zip(self.roots, (self.by_series, self.shared[None]), strict=True):
            result[places] = root @ (root.mT @ vectors[places])
        return result

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Return the step for a gradient."""
        return self.blocks_solve(gradient[:, None])[:, 0] + self.joint @ gradient @ self.joint

    def directions(self, series: np.ndarray) -> np.ndarray:
        """Return a basis of the dynamics and of these series' own parameters, as rows."""
        found = []
        pairs = zip(self.roots[0][series], self.by_series[series], strict=True)
        for root, places in [(self.roots[1][0], self.shared), *pairs]:
            found.append(np.zeros((len(places), len(self.x))))
            found[-1][:, places] = root.T
        rows = np.vstack(found)
        return rows[rows.any(axis=1)]
