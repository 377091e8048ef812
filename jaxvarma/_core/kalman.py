"""The Kalman filter of AS 154 (Gardner, Harvey and Phillips) for vectors, and its smoother.

The state has `r = max(p, q + 1)` blocks of `m`, and its first block is observed: exactly, or
with independent measurement errors.
Data `w` are `(n, c, m)`: `c` columns that share the model and the `(n, m)` mask `observed`.
Differencing is folded into the autoregressive polynomial, so the filter runs on levels.
With a `Window`, earlier values follow those blocks, and what is observed are sums over them.

The recursion itself runs on a `Reduced` state, which leaves out the row's own shock. For a
VARMA(1,1) that halves it.

One backward pass gives both the smoother and the likelihood's derivative. Differentiating the
filter itself would keep every matrix of every row; this needs three (Koopman and Shephard, 1992).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linalg import (
    cholesky_pair,
    log_determinant,
    matmul,
    pad_rows,
    resize_rows,
    sandwich,
    symmetrize,
)
from .params import Process
from .polynomials import UNDIFFERENCED, Differencing, transform, weights
from .presample import in_units, presample_covariance
from .terms import Terms, gram_of

_STRETCH = 128  # rows


class Window(NamedTuple):
    """How the earlier values at the end of a state move on, and how a row is seen."""

    observation: np.ndarray  # (m, size): Z
    transition: np.ndarray  # (earlier values, size): the last rows of T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """`state(t+1) = T state(t) + G a(t+1)`, where `G` stacks `I, -theta_1, ...`."""

    feedback: Array  # (r m, m), the first block column of T; the rest of T is a shift
    noise: Array  # (r m, r m), G sigma G'
    window: Window | None = None
    # The last entries of the state, which hold nothing but the latest shock.
    shock_rows: int = field(default=0, metadata={"static": True})
    measurement: Array | None = None  # the variances of those errors: (m,), or (n, m) by row


class State(NamedTuple):
    """The state's distribution given the rows before it."""

    mean: Array  # (r m, c)
    cov: Array  # (r m, r m)


class Reduced(NamedTuple):
    """A system whose state is taken before the row's own shock. That shock becomes noise in the
    observation, correlated with the noise of the next state.
    """

    system: System
    cross_noise: Array  # (size, m)
    own_noise: Array  # (m, m)
    first: State


class Step(NamedTuple):
    """What the filter found in a row. States are the reduced ones."""

    predicted: Array  # (c, m)
    cov: Array  # (m, m): F(t)
    standardized: Array  # (c, m): chol(F)^-1 v over the observed cells, zero elsewhere
    logdet: Array  # log |F| over the observed cells
    root: Array  # (m, m): that chol(F), with the identity in the missing rows and columns
    whitener: Array  # (m, m): its inverse, with zeros there
    cross_cov: Array  # (size, m): of the next state with the row
    gain: Array  # (size, m): of the next state, on the standardized errors
    series: State  # the first block: its mean (m, c), and covariance with the state (size, m)
    signal_cov: Array  # (m, m): F(t) without the measurement errors


def state_space(
    process: Process, differencing: Differencing = UNDIFFERENCED, window: Window | None = None
) -> System:
    """Return the system of a series whose differences follow `process`."""
    m = len(process.sigma)
    r = max(len(process.ar) + differencing.degree, len(process.ma) + 1)
    feedback = -differencing.after(weights(process.ar, r + 1))[1:]
    loading = weights(process.ma, r).reshape(-1, m)
    if window is not None:
        loading = pad_rows(loading, after=len(window.transition))
    is_spare = window is None and r > max(len(process.ar) + differencing.degree, 1)
    noise = symmetrize(sandwich(loading, process.sigma))
    return System(feedback.reshape(-1, m), noise, window, m * is_spare, process.measurement)


def initial_state(
    process: Process,
    system: System,
    head: Array,
    differencing: Differencing = UNDIFFERENCED,
    exact: bool = True,
) -> State:
    """Return the stationary state, given the rows `head` that differencing uses up.

    Without `exact`, presample values and shocks are zero: the conditional likelihood.
    A window starts from zeros, so it must pass over empty rows until it is full.
    """
    (size, m), (lost, c, _) = system.feedback.shape, head.shape
    carried = -differencing.of(pad_rows(head, after=lost))[lost:]
    mean = process.apply_ar(resize_rows(carried, size // m)).swapaxes(1, 2).reshape(size, c)
    mean = resize_rows(mean, len(system.noise))
    if not exact or len(process.ar) + len(process.ma) == 0:
        return State(mean, system.noise)
    root, inverse = cholesky_pair(process.sigma)
    white = process.whitened(root, inverse)
    presample = in_units(presample_covariance(white.ar, white.ma), root)
    spare = len(mean) - len(presample)
    return State(mean, system.noise + jnp.pad(symmetrize(presample), (0, spare)))


def advance(system: System, x: Array) -> Array:
    """Return `T x`."""
    size, m = system.feedback.shape
    moved = matmul(system.feedback, x[:m]) + pad_rows(x[:size], -m, m)
    if system.window is None:
        return moved
    return jnp.concatenate([moved, matmul(jnp.asarray(system.window.transition), x)])


def retreat(system: System, x: Array) -> Array:
    """Return `T' x`."""
    size, m = system.feedback.shape
    moved = jnp.concatenate([matmul(system.feedback.T, x[:size]), x[: size - m]])
    if system.window is None:
        return moved
    return resize_rows(moved, len(x)) + matmul(jnp.asarray(system.window.transition.T), x[size:])


def observe(system: System, x: Array) -> Array:
    """Return `Z x`: the first block, unless there is a window."""
    if system.window is None:
        return x[: system.feedback.shape[1]]
    return matmul(jnp.asarray(system.window.observation), x)


def onto_state(system: System, x: Array) -> Array:
    """Return `Z' x`."""
    if system.window is None:
        return resize_rows(x, len(system.noise))
    return matmul(jnp.asarray(system.window.observation.T), x)


def predict(system: System, state: State) -> State:
    """Move the state one row on."""
    cov = symmetrize(advance(system, advance(system, state.cov).T)) + system.noise
    return State(advance(system, state.mean), cov)


def observed_block(cov: Array, observed: Array) -> Array:
    """Replace the rows and columns of missing cells by those of the identity."""
    both = observed[:, None] & observed[None, :]
    return jnp.where(both, cov, jnp.eye(len(cov), dtype=cov.dtype))


def reduced(system: System, state: State) -> Reduced:
    """Take the row's own shock out of a system and of its first `state`."""
    size = len(system.noise) - system.shock_rows
    moved, seen = advance(system, system.noise).T, observe(system, system.noise).T
    noise = symmetrize(advance(system, moved)[:size, :size])
    first = State(state.mean[:size], (state.cov - system.noise)[:size, :size])
    smaller = replace(system, feedback=system.feedback[:size], noise=noise, shock_rows=0)
    return Reduced(smaller, observe(system, moved).T[:size], observe(system, seen), first)


def measurement_by_row(system: System, rows: Array) -> Array | None:
    """Return the measurement errors' variances in the shape of `rows`, if there are any."""
    return None if system.measurement is None else jnp.broadcast_to(system.measurement, rows.shape)


def filter_step(
    model: Reduced, state: State, row: Array, observed: Array, measurement: Array | None = None
) -> tuple[State, Step]:
    """Take in one `(c, m)` row. Its missing cells must hold finite numbers."""
    system, m = model.system, len(observed)
    predicted, moved = observe(system, state.mean), advance(system, state.cov).T
    cov = signal = observe(system, observe(system, state.cov).T) + model.own_noise
    if measurement is not None:
        cov = signal + jnp.where(np.eye(m, dtype=bool), measurement[None], 0)
    root, inverse = cholesky_pair(observed_block(cov, observed))
    whitener = jnp.where(observed[:, None], inverse, 0)
    cross_cov = observe(system, moved).T + model.cross_noise
    standardized, gain = matmul(whitener, row.T - predicted), matmul(cross_cov, whitener.T)
    after = State(
        advance(system, state.mean) + matmul(gain, standardized),
        symmetrize(advance(system, moved)) + system.noise - matmul(gain, gain.T),
    )
    series, logdet = State(state.mean[:m], state.cov[:, :m]), log_determinant(root)
    found = (predicted.T, cov, standardized.T, logdet, root, whitener, cross_cov, gain)
    return after, Step(*found, series, signal)


def forwards(
    model: Reduced, w: Array, observed: Array, length: Array | None = None
) -> tuple[State, Step]:
    """Return the reduced state after `length` rows of `w`, and the steps. Later steps are zeros."""

    def step(state: State, inputs: tuple) -> tuple[State, Step]:
        t, row, seen, measurement = inputs
        take = partial(filter_step, model, row=row, observed=seen, measurement=measurement)
        if length is None:
            return take(state)
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(take, state)[1])
        return lax.cond(t < length, take, lambda state: (state, nothing), state)

    times, noise = jnp.arange(len(w), dtype=jnp.int32), measurement_by_row(model.system, observed)
    return lax.scan(step, model.first, (times, w, observed, noise))


def run_filter(
    system: System, state: State, w: Array, observed: Array, length: Array | None = None
) -> tuple[State, Step]:
    """Run `forwards` from a whole state to a whole state."""
    (mean, cov), steps = forwards(reduced(system, state), w, observed, length)
    spare = system.shock_rows
    return State(pad_rows(mean, after=spare), jnp.pad(cov, (0, spare)) + system.noise), steps


def quick_terms(
    system: System, state: State, w: Array, observed: Array, length: Array, tolerance: Array
) -> Terms:
    """Return the likelihood with AS 154's quick recursions.

    Once `trace(sigma^-1 F(t)) < m + tolerance` the covariance counts as settled, and only the mean
    moves. A gap unsettles it. After a gap `F(t)` can be back at `sigma` while later blocks are
    not, so from then on every block must pass the test.
    """
    model = reduced(system, state)
    (size, m), (root, inverse) = model.cross_noise.shape, cholesky_pair(model.own_noise)
    gain, precision = matmul(model.cross_noise, inverse.T), matmul(inverse.T, inverse)
    same_block = jnp.eye(size // m, dtype=bool)[:, None, :, None]
    Carry = tuple[State, Array, Array, Array]

    def full(carry: Carry, row: Array, seen: Array) -> tuple[Carry, tuple[Array, Array]]:
        state, settled, had_gap, count = carry
        state = State(state.mean, jnp.where(settled, 0, state.cov))
        state, step = filter_step(model, state, row, seen)
        had_gap |= ~seen.all()
        surplus = jnp.where(same_block, state.cov.reshape(-1, m, size // m, m), 0)
        excess = (surplus * precision[None, :, None, :]).sum(axis=(1, 2, 3))
        settled = jnp.where(had_gap, excess.max(), excess[0]).clip(0) < tolerance
        return (state, settled, had_gap, count + 1), (step.standardized, step.logdet)

    def quick(carry: Carry, row: Array, seen: Array) -> tuple[Carry, tuple[Array, Array]]:
        state = carry[0]
        standardized = matmul(row - state.mean[:m].T, inverse.T)
        mean = advance(model.system, state.mean) + matmul(gain, standardized.T)
        return (State(mean, state.cov), *carry[1:]), (standardized, settled_logdet)

    def either(carry: Carry, row: Array, seen: Array) -> tuple[Carry, tuple[Array, Array]]:
        return lax.cond(carry[1] & seen.all(), quick, full, carry, row, seen)

    def over_rows(step: Callable) -> Callable:
        return jax.checkpoint(lambda carry, rows: lax.scan(lambda c, x: step(c, *x), carry, rows))

    def stretch(carry: Carry, rows: tuple[Array, Array]) -> tuple[Carry, tuple[Array, Array]]:
        """Choosing costs more than a quick step, so choose once for a whole settled stretch."""
        return lax.cond(carry[1] & rows[1].all(), over_rows(quick), over_rows(either), carry, rows)

    settled_logdet, rows = log_determinant(root), len(w) + -len(w) % _STRETCH
    start = (model.first, jnp.zeros((), bool), jnp.zeros((), bool), jnp.int32(0))
    w_parts, seen_parts = (
        resize_rows(a, rows).reshape(-1, _STRETCH, *a.shape[1:]) for a in (w, observed)
    )
    (*_, filtered), (standardized, logdet) = lax.scan(stretch, start, (w_parts, seen_parts))
    standardized, padding = standardized.reshape(rows, *w.shape[1:]), rows - jnp.int32(length)
    count = observed.sum(dtype=jnp.int32)
    return Terms(gram_of(standardized), logdet.sum(), count, filtered - padding)


class _Hindsight(NamedTuple):
    """What the rows from `t` on say about the state at `t`, and the gradient of their `logdet`."""

    score: Array  # (size, c)
    information: Array
    in_noise: Array
    in_cross_noise: Array
    in_own_noise: Array
    in_feedback: Array


def _backwards(model: Reduced, steps: Step, keep: Callable[..., tuple]) -> tuple[_Hindsight, tuple]:
    """Also return, by row, `keep` of the step, the hindsight after it and at it, `Omega^-1 w`, and
    the row's diagonal block of `Omega^-1`.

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
        precision = own + matmul(on_gain, gain)
        now = _Hindsight(
            retreat(system, later.score) + onto_state(system, error),
            retreat(system, half) + onto_state(system, side),
            later.in_noise + later.information,
            later.in_cross_noise - 2 * on_gain.T,
            later.in_own_noise + precision,
            later.in_feedback + 2 * matmul(later.information, ahead),
        )
        return now, keep(row, later, now, error, precision)

    like = (*model.first, system.noise, model.cross_noise, model.own_noise, model.cross_noise)
    return lax.scan(step, _Hindsight(*map(jnp.zeros_like, like)), steps, reverse=True)


def smooth(
    system: System, state: State, w: Array, observed: Array, length: Array | None = None
) -> tuple[Array, Array, Array]:
    """Return each row's mean `(n, c, m)` and covariance `(n, m, m)` given all the observed cells,
    and its standardized one-step errors. Those moments are free of measurement error.

    With a window a row has `2 m` entries: the sums, and then the series themselves.
    """
    model, m = reduced(system, state), observed.shape[1]
    steps = forwards(model, w, observed, length)[1]

    def moments(row: Step, later: _Hindsight, *_: object) -> tuple[Array, Array]:
        mean, cov, cross_cov = row.predicted, row.signal_cov, row.cross_cov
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


def deletion_terms(system: System, state: State, w: Array, observed: Array) -> tuple[Array, Array]:
    """Return each row's part of `Omega^-1 w`, `(n, m, c)`, and its diagonal block of `Omega^-1`.

    That block is the precision of the row given all the others (de Jong, 1989).
    """
    model = reduced(system, state)
    return _backwards(model, forwards(model, w, observed)[1], lambda *found: found[3:])[1]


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
    def keep(row: Step, later: _Hindsight, now: _Hindsight, error: Array, own: Array) -> tuple:
        smoothed = row.series.mean + matmul(row.series.cov.T, now.score)
        diagonal = jnp.where(np.eye(len(own), dtype=bool), own, 0).sum(axis=1)
        return later.score.T, error.T, smoothed.T, diagonal

    steps, (change, d_w, _) = forwards(*primals)[1], tangents
    whole, (scores, errors, smoothed, precisions) = _backwards(primals[0], steps, keep)
    d_noise = change.system.noise
    d_feedback = resize_rows(change.system.feedback, len(d_noise))
    pairs = (change.first.cov, d_noise, change.cross_noise, change.own_noise, d_feedback)
    d_logdet = sum((gradient * d).sum() for gradient, d in zip(whole[1:], pairs, strict=True))
    d_next = transform(
        jnp.hstack([d_feedback, change.cross_noise, d_noise / 2]),
        jnp.concatenate([smoothed, errors, scores], axis=2),
    )
    d_row = d_w - transform(change.own_noise / 2, errors)
    if (d_measurement := measurement_by_row(change.system, precisions)) is not None:
        d_logdet += (precisions * d_measurement).sum()
        d_row -= d_measurement[:, None] / 2 * errors
    d_first = change.first.mean + matmul(change.first.cov, whole.score) / 2
    half = gram_of(errors, d_row) - gram_of(scores, d_next) - matmul(whole.score.T, d_first)
    return _sums(steps), (half + half.T, d_logdet)
