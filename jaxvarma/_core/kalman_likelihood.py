"""The Kalman filter's backward pass, which gives the smoother and the likelihood's derivative.

Differentiating the filter itself would keep every matrix of every row; a backward pass gives the
same derivative from three (Koopman and Shephard, 1992).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .kalman import (
    Reduced,
    State,
    Step,
    System,
    advance,
    forwards,
    observe,
    onto_state,
    reduced,
    retreat,
)
from .linalg import matmul, resize_rows
from .polynomials import transform
from .terms import Terms, gram_of


class _Hindsight(NamedTuple):
    """What the rows from `t` on say about the state at `t`, and the gradient of their `logdet`."""

    score: Array  # (size, c)
    information: Array
    in_noise: Array
    in_cross_noise: Array
    in_own_noise: Array
    in_feedback: Array


def _backwards(model: Reduced, steps: Step, keep: Callable[..., tuple]) -> tuple[_Hindsight, tuple]:
    """Also return, by row, `keep` of the step, the hindsight after it and at it, and `Omega^-1 w`.

    JAX drops the sums that a caller does not use.
    """
    system = model.system

    def step(later: _Hindsight, row: Step) -> tuple[_Hindsight, tuple]:
        gain, spread = matmul(row.gain, row.whitener), row.series.cov
        error = matmul(row.whitener.T, row.standardized.T) - matmul(gain.T, later.score)
        on_gain, own = matmul(gain.T, later.information), matmul(row.whitener.T, row.whitener)
        # `T - gain Z` goes on one side at a time: multiplied out, it loses digits after a long gap.
        half = (retreat(system, later.information) - onto_state(system, on_gain)).T
        side = onto_state(system, own).T - matmul(gain.T, half)
        ahead = advance(system, spread) - matmul(gain, observe(system, spread))
        now = _Hindsight(
            retreat(system, later.score) + onto_state(system, error),
            retreat(system, half) + onto_state(system, side),
            later.in_noise + later.information,
            later.in_cross_noise - 2 * on_gain.T,
            later.in_own_noise + own + matmul(on_gain, gain),
            later.in_feedback + 2 * matmul(later.information, ahead),
        )
        return now, keep(row, later, now, error)

    like = (*model.first, system.noise, model.cross_noise, model.own_noise, model.cross_noise)
    return lax.scan(step, _Hindsight(*map(jnp.zeros_like, like)), steps, reverse=True)


def smooth(
    system: System, state: State, w: Array, observed: Array, length: Array | None = None
) -> tuple[Array, Array, Array]:
    """Return each row's mean `(n, c, m)` and covariance `(n, m, m)` given all the observed cells,
    and its standardized one-step errors.

    With a window a row has `2 m` entries: the sums, and then the series themselves.
    """
    model, m = reduced(system, state), observed.shape[1]
    steps = forwards(model, w, observed, length)[1]

    def moments(row: Step, later: _Hindsight, *_: object) -> tuple[Array, Array]:
        mean, cov, cross_cov = row.predicted, row.cov, row.cross_cov
        if system.window is not None:
            spread = row.series.cov + system.noise[:, :m]
            mean, both = jnp.hstack([mean, row.series.mean.T]), observe(system, spread)
            cov = jnp.block([[cov, both], [both.T, spread[:m]]])
            cross_cov = jnp.hstack([cross_cov, advance(system, spread)])
        own = matmul(row.whitener, cov[:m])
        ahead = cross_cov - matmul(row.gain, own)
        mean += matmul(row.standardized, own) + matmul(later.score.T, ahead)
        return mean, cov - matmul(own.T, own) - matmul(ahead.T, matmul(later.information, ahead))

    mean, cov = _backwards(model, steps, moments)[1]
    return mean, cov, steps.standardized


def exact_terms(system: System, state: State, w: Array, observed: Array, length: Array) -> Terms:
    """Return the exact likelihood of the observed cells."""
    gram, logdet = _gram_and_logdet(reduced(system, state), w, observed)
    return Terms(gram, logdet, observed.sum(dtype=jnp.int32), jnp.int32(length))


def _sums(steps: Step) -> tuple[Array, Array]:
    return gram_of(steps.standardized), steps.logdet.sum()


@jax.custom_jvp
def _gram_and_logdet(model: Reduced, w: Array, observed: Array) -> tuple[Array, Array]:
    return _sums(forwards(model, w, observed)[1])


@_gram_and_logdet.defjvp
def _gram_and_logdet_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    def keep(row: Step, later: _Hindsight, now: _Hindsight, error: Array) -> tuple[Array, ...]:
        return later.score.T, error.T, (row.series.mean + matmul(row.series.cov.T, now.score)).T

    steps, (change, d_w, _) = forwards(*primals)[1], tangents
    whole, (scores, errors, smoothed) = _backwards(primals[0], steps, keep)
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
    return _sums(steps), (half + half.T, d_logdet)


def _inner(a: Array, b: Array) -> Array:
    """Return the `(c, c)` inner products of columns `(n, c, k)`."""
    if a.shape[1] == 1:
        return (a * b).sum().reshape(1, 1)
    return jnp.einsum("tik,tjk->ij", a, b, precision="highest")
