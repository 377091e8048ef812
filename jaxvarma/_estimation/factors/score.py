"""The exact gradient of a factor model's log-likelihood, by one backward pass over the filter."""

from typing import NamedTuple

import numpy as np

from ..._core.law import Law
from ..._core.stein import solve_stein
from .filtering import CollapsedFilter, Means, times
from .system import Coefficients


class FactorGradient(NamedTuple):
    """The log-likelihood's slopes."""

    coefficients: Coefficients
    cells: np.ndarray  # in the deviations, (n, m)
    df: float
    weights: np.ndarray  # (n, 1): what the t law makes of each row's squares; 1 if normal


def score(run: CollapsedFilter, found: Means, law: Law) -> FactorGradient:
    """Differentiate a pass that began from the stationary state."""
    system = run.system
    weights, of_df = _of_the_law(law, run.squares(found), system.layout.seen.sum(axis=1))
    pull = found.errors @ system.view
    later, whole = run.backward(weights * pull)
    mixed = (whole - weights * pull / 2)[:, :, None] * pull[:, None]
    own = (mixed + mixed.mT - run.curvature) / 2
    of_cov = run.backward_matrices(own)
    slopes, cells = run.data_slopes(found, later, weights)
    of_cells = _through_cells(run, found, weights, slopes, later, of_cov)
    of_state = _through_state(run, found, whole, own + run.kept.mT @ of_cov @ run.kept)
    return FactorGradient(Coefficients(*map(np.add, of_cells, of_state)), cells, of_df, weights)


def _of_the_law(law: Law, squares: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, float]:
    if law.df is None:
        return np.ones((len(squares), 1)), 0.0
    from scipy.special import digamma

    df = float(law.df)
    weights = (df + counts) / (df - 2 + squares)
    slopes = digamma((df + counts) / 2) - digamma(df / 2) - np.log1p(squares / (df - 2))
    return weights[:, None], float((slopes + (weights * squares - counts) / (df - 2)).sum() / 2)


def _through_cells(
    run: CollapsedFilter,
    found: Means,
    weights: np.ndarray,
    slopes: np.ndarray,
    later: np.ndarray,
    of_cov: np.ndarray,
) -> Coefficients:
    """Return the slopes that come through the ordinary cells' loadings, decay and variance."""
    system, c = run.system, run.system.c
    (m, k), precision, decay = c.loadings.shape, system.precision, system.decay
    slopes, scaled = slopes * system.is_ordinary, precision * found.residuals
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
    loadings = with_factors(scaled, moved) - with_factors(slopes, found.filtered)
    loadings -= times(squared + squared.mT, c.loadings)

    (now, cross, before), (moved_now, moved_before) = (
        system.quadratics(doubt),
        system.projected(moved),
    )
    rest = now - decay * (2 * cross - decay * before)
    rest -= found.residuals * (moved_now - decay * moved_before)
    of_spread = (weights * scaled**2 - precision) / 2 + precision**2 * rest
    of_decay = slopes * (system.projected(found.filtered)[1] - found.earlier)
    of_decay += 2 * precision * (cross - decay * before) - scaled * moved_before
    of_decay -= 2 * of_spread * decay * system.long_run
    variance, gap = (of_spread * (1 - decay**2)).sum(axis=0) / (1 - c.rho**2), system.layout.gap
    rho = (of_decay * gap * system.powers((gap - 1).clip(0))).sum(axis=0)
    rho += 2 * c.rho * system.long_run * variance
    return Coefficients(loadings, 0 * c.phi, 0 * c.theta, rho, variance)


def _through_state(
    run: CollapsedFilter, found: Means, of_mean: np.ndarray, of_cov: np.ndarray
) -> Coefficients:
    """Return the slopes that come through the transition, given those in the predicted states."""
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
