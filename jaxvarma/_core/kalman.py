"""The Kalman filter of AS 154 (Gardner, Harvey and Phillips), for vectors.

The state has `r = max(p, q + 1)` blocks of `m`, and its first block is observed without noise.
Data `w` are `(n, c, m)`: `c` columns that share the model and the `(n, m)` mask `observed`.
Differencing is folded into the autoregressive polynomial, so the filter runs on levels.
With a `Window`, earlier values follow those blocks, and what is observed are sums over them.

The recursion itself runs on a `Reduced` state, which leaves out the row's own shock. For a
VARMA(1,1) that halves it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .differencing import UNDIFFERENCED, Differencing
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
from .polynomials import weights
from .presample import in_units, presample_covariance
from .terms import Terms, gram_of

_STRETCH = 128  # rows


class Window(NamedTuple):
    """How the earlier values at the end of a state move on, and how a row is seen."""

    observation: np.ndarray  # (m, size): Z
    memory: np.ndarray  # (earlier values, size): the last rows of T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class System:
    """`state(t+1) = T state(t) + G a(t+1)`, where `G` stacks `I, -theta_1, ...`."""

    feedback: Array  # (r m, m), the first block column of T; the rest of T is a shift
    noise: Array  # (r m, r m), G sigma G'
    window: Window | None = None
    # The last entries of the state, which hold nothing but the latest shock.
    shock_rows: int = field(default=0, metadata={"static": True})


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


def state_space(
    process: Process, differencing: Differencing = UNDIFFERENCED, window: Window | None = None
) -> System:
    """Return the system of a series whose differences follow `process`."""
    m = len(process.sigma)
    r = max(len(process.ar) + differencing.degree, len(process.ma) + 1)
    feedback = -differencing.after(weights(process.ar, r + 1))[1:]
    loading = weights(process.ma, r).reshape(-1, m)
    if window is not None:
        loading = pad_rows(loading, after=len(window.memory))
    is_spare = window is None and r > max(len(process.ar) + differencing.degree, 1)
    noise = symmetrize(sandwich(loading, process.sigma))
    return System(feedback.reshape(-1, m), noise, window, m * is_spare)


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
    return jnp.concatenate([moved, matmul(jnp.asarray(system.window.memory), x)])


def retreat(system: System, x: Array) -> Array:
    """Return `T' x`."""
    size, m = system.feedback.shape
    moved = jnp.concatenate([matmul(system.feedback.T, x[:size]), x[: size - m]])
    if system.window is None:
        return moved
    return resize_rows(moved, len(x)) + matmul(jnp.asarray(system.window.memory.T), x[size:])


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
    smaller = System(system.feedback[:size], noise, system.window)
    return Reduced(smaller, observe(system, moved).T[:size], observe(system, seen), first)


def filter_step(model: Reduced, state: State, row: Array, observed: Array) -> tuple[State, Step]:
    """Take in one `(c, m)` row. Its missing cells must hold finite numbers."""
    system, m = model.system, len(observed)
    predicted, moved = observe(system, state.mean), advance(system, state.cov).T
    cov = observe(system, observe(system, state.cov).T) + model.own_noise
    root, inverse = cholesky_pair(observed_block(cov, observed))
    whitener = jnp.where(observed[:, None], inverse, 0)
    cross_cov = observe(system, moved).T + model.cross_noise
    standardized, gain = matmul(whitener, row.T - predicted), matmul(cross_cov, whitener.T)
    after = State(
        advance(system, state.mean) + matmul(gain, standardized),
        symmetrize(advance(system, moved)) + system.noise - matmul(gain, gain.T),
    )
    series, logdet = State(state.mean[:m], state.cov[:, :m]), log_determinant(root)
    step = Step(predicted.T, cov, standardized.T, logdet, root, whitener, cross_cov, gain, series)
    return after, step


def forwards(
    model: Reduced, w: Array, observed: Array, length: Array | None = None
) -> tuple[State, Step]:
    """Return the reduced state after `length` rows of `w`, and the steps. Later steps are zeros."""

    def step(state: State, inputs: tuple[Array, Array, Array]) -> tuple[State, Step]:
        t, row, seen = inputs
        take = partial(filter_step, model, row=row, observed=seen)
        if length is None:
            return take(state)
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(take, state)[1])
        return lax.cond(t < length, take, lambda state: (state, nothing), state)

    return lax.scan(step, model.first, (jnp.arange(len(w), dtype=jnp.int32), w, observed))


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
