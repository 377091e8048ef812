"""The Kalman filter as a likelihood needs it: a smaller state, and a derivative from the smoother.

The state here leaves out the row's own shock, which becomes noise in the observation. For a
VARMA(1,1) that halves it. Differentiating the filter itself would keep every matrix of every row;
a backward pass gives the same derivative from three (Koopman and Shephard, 1992).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .kalman import State, System, advance, observe, observed_block, onto_state, retreat
from .linalg import cholesky_pair, log_determinant, matmul, resize_rows, symmetrize
from .polynomials import transform
from .terms import Terms, gram_of


class _Lean(NamedTuple):
    """A system whose observations have noise, correlated with that of the next state."""

    system: System
    cross_noise: Array  # (size, m)
    own_noise: Array  # (m, m)
    first: State


class Rows(NamedTuple):
    """What the filter found in each row."""

    standardized: Array  # (n, c, m): chol(F)^-1 v, zero where there is no cell
    logdet: Array  # (n,)
    root: Array  # (n, m, m): chol(F), with the identity where there is no cell
    whitener: Array  # (n, m, m): its inverse, with zeros there
    gain: Array  # (n, size, m): of the next state, on the standardized errors
    series: State  # the first block: its mean (n, m, c), and covariance with the state (n, size, m)


def filtered_rows(system: System, state: State, w: Array, observed: Array) -> Rows:
    """Filter data `(n, c, m)` with any gaps, from a `kalman.initial_state`."""
    return _forwards(_lean(system, state), w, observed)


def exact_terms(system: System, state: State, w: Array, observed: Array, length: Array) -> Terms:
    """Return the exact likelihood of the observed cells."""
    gram, logdet = _gram_and_logdet(_lean(system, state), w, observed)
    return Terms(gram, logdet, observed.sum(dtype=jnp.int32), jnp.int32(length))


def _lean(system: System, state: State) -> _Lean:
    size = len(system.noise) - system.shock_rows
    moved, seen = advance(system, system.noise).T, observe(system, system.noise).T
    noise = symmetrize(advance(system, moved)[:size, :size])
    first = State(state.mean[:size], (state.cov - system.noise)[:size, :size])
    smaller = System(system.feedback[:size], noise, system.window)
    return _Lean(smaller, observe(system, moved).T[:size], observe(system, seen), first)


def _forwards(lean: _Lean, w: Array, observed: Array) -> Rows:
    system, m = lean.system, len(lean.own_noise)

    def step(state: State, inputs: tuple[Array, Array]) -> tuple[State, Rows]:
        (row, seen), moved = inputs, advance(system, state.cov).T
        cov = observe(system, observe(system, state.cov).T) + lean.own_noise
        root, inverse = cholesky_pair(observed_block(cov, seen))
        whitener = jnp.where(seen[:, None], inverse, 0)
        standardized = matmul(whitener, row.T - observe(system, state.mean))
        gain = matmul(observe(system, moved).T + lean.cross_noise, whitener.T)
        after = State(
            advance(system, state.mean) + matmul(gain, standardized),
            symmetrize(advance(system, moved)) + system.noise - matmul(gain, gain.T),
        )
        series = State(state.mean[:m], state.cov[:, :m])
        return after, Rows(standardized.T, log_determinant(root), root, whitener, gain, series)

    return lax.scan(step, lean.first, (w, observed))[1]


def _sums(rows: Rows) -> tuple[Array, Array]:
    return gram_of(rows.standardized), rows.logdet.sum()


@jax.custom_jvp
def _gram_and_logdet(lean: _Lean, w: Array, observed: Array) -> tuple[Array, Array]:
    return _sums(_forwards(lean, w, observed))


class _Hindsight(NamedTuple):
    """What the rows from `t` on say about the state at `t`, and the slopes of their `logdet`."""

    score: Array  # (size, c)
    information: Array
    in_noise: Array
    in_cross_noise: Array
    in_own_noise: Array
    in_feedback: Array


@_gram_and_logdet.defjvp
def _gram_and_logdet_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    rows, (change, d_w, _) = _forwards(*primals), tangents
    whole, (scores, errors, smoothed) = _backwards(primals[0], rows)
    d_noise = change.system.noise
    d_feedback = resize_rows(change.system.feedback, len(d_noise))
    pairs = (change.first.cov, d_noise, change.cross_noise, change.own_noise, d_feedback)
    d_logdet = sum((slope * d).sum() for slope, d in zip(whole[1:], pairs, strict=True))
    d_next = transform(
        jnp.hstack([d_feedback, change.cross_noise, d_noise / 2]),
        jnp.concatenate([smoothed, errors, scores], axis=2),
    )
    d_row = d_w - transform(change.own_noise / 2, errors)
    d_first = change.first.mean + matmul(change.first.cov, whole.score) / 2
    half = _inner(errors, d_row) - _inner(scores, d_next) - matmul(whole.score.T, d_first)
    return _sums(rows), (half + half.T, d_logdet)


def _inner(a: Array, b: Array) -> Array:
    """Return the `(c, c)` inner products of columns `(n, c, k)`."""
    if a.shape[1] == 1:
        return (a * b).sum().reshape(1, 1)
    return jnp.einsum("tik,tjk->ij", a, b, precision="highest")


def _backwards(lean: _Lean, rows: Rows) -> tuple[_Hindsight, tuple[Array, Array, Array]]:
    """Also return, by row, the next state's score, `Omega^-1 w`, and the smoothed first block."""
    system = lean.system

    def step(later: _Hindsight, row: Rows) -> tuple[_Hindsight, tuple[Array, Array, Array]]:
        gain, spread = matmul(row.gain, row.whitener), row.series.cov
        error = matmul(row.whitener.T, row.standardized.T) - matmul(gain.T, later.score)
        on_gain = matmul(later.information, gain)
        on_row = matmul(row.whitener.T, row.whitener) + matmul(gain.T, on_gain)
        side = onto_state(system, (onto_state(system, on_row) - 2 * retreat(system, on_gain)).T)
        ahead = advance(system, spread) - matmul(gain, observe(system, spread))
        now = _Hindsight(
            retreat(system, later.score) + onto_state(system, error),
            symmetrize(retreat(system, retreat(system, later.information).T) + side),
            later.in_noise + later.information,
            later.in_cross_noise - 2 * on_gain,
            later.in_own_noise + on_row,
            later.in_feedback + 2 * matmul(later.information, ahead),
        )
        smoothed = row.series.mean + matmul(spread.T, now.score)
        return now, (later.score.T, error.T, smoothed.T)

    like = (*lean.first, system.noise, lean.cross_noise, lean.own_noise, lean.cross_noise)
    return lax.scan(step, _Hindsight(*map(jnp.zeros_like, like)), rows, reverse=True)
