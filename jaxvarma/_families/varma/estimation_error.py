"""What the error in the estimates does to a forecast, by the delta method.

The forecast's Jacobian is exact, through the filter's whole pass over the data. Where that would
be slow, and for `auto`, which compiles nothing, it comes from the filter's latest rows, in NumPy.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import terms
from ..._core.linalg import matmul, pad_rows
from ..._core.sizes import LARGEST_UNCOMPILED, MOST_FOR_EXACT_SLOPES
from ..._core.terms import estimated_diffuse, gram_of
from ..._data.series import Series, bucket, with_rows
from ..._kalman.blocks import NumpySystem, at_estimates, feedback_and_loading
from ..._kalman.filter import deviations, latest, smoother_kernel, view
from ..._model.structure import Structure
from ..._optimize.status import BY_INFORMATION, Status
from ..._runtime.jobs import Runner
from ..delta import Directions, jacobian_along, reduced_directions
from ..results import Results

_FORGOTTEN = 1e-6  # the weight of an earlier state in the last one
_CHUNK_CELLS = 2**20
_ROUNDING = 1e-10  # of a forecast, in standard deviations of the series' own innovation


def forecast_jacobian(
    results: Results,
    later: Series,
    aggregated: bool,
    members: int = 1,
    directions: Directions | None = None,
) -> np.ndarray:
    """Return the effects, `(directions, steps, m)`, of independent standard errors of the estimates
    on the rows `later`, which are NaN but for the cells that are given.

    All is NaN if a forecast depends on a parameter that has no standard error. The number of
    `members` that will ask says how much compiling is worth.
    """
    s, steps = results.structure, int(later.lengths[0])
    known, void = directions or reduced_directions(results, set(s.shocks.keys) - {"noise"})
    is_plain = s.stationary and not (s.aggregation or s.is_noisy) and s.integration != "full"
    is_possible = is_plain and s.state_size <= LARGEST_UNCOMPILED and np.isnan(later.y).all()
    is_dear = len(known) * results.length * s.state_size**2 > MOST_FOR_EXACT_SLOPES
    if is_possible and (is_dear or results.stderr_kind == BY_INFORMATION):
        along = _linearised(results, later)
    else:
        along = _exact(results, later, aggregated, members)
    void = void * ~(s.mask("noise") & (results.estimates.status[0] == Status.CONVERGED))  # at zero
    spread = np.sqrt(np.diagonal(s.block(results.reduced, "sigma")))
    if void.any() and not (np.abs(along(void[None])) < _ROUNDING * spread).all():
        return np.full((1, steps, s.m), np.nan)
    step = max(1, _CHUNK_CELLS // (max(steps, s.state_size) * s.m))
    parts = [along(known[first : first + step]) for first in range(0, len(known), step)]
    return np.concatenate([np.zeros((0, steps, s.m)), *parts])


def _linearised(results: Results, later: Series) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from directions of the reduced form to derivatives, `(count, steps, m)`.

    It serves only a forecast with no given cell or sum. The state moves by `T state + G a`. A
    change in `T` and `G` acts on each row's filtered values and shocks, and the filter carries that
    forward with its gains as they are. Once the filter has settled, the gains are `G` itself and
    this is exact. Before that, and just after a gap, it leaves out how the estimates change the
    weights of the cells.
    """
    s, x, whole = results.structure, results.reduced, results.data.followed_by(later)
    system, found, n = NumpySystem(s, x), deviations(s, x[None], whole), results.length - s.lost
    head, w = np.split(found.w[0], [s.lost])
    gains = system.gains(system.first_cov(), found.observed[0, s.lost :])[0]
    predicted, errors, _ = system.means(gains, system.first_mean(head), w)
    columns = np.ones(1)
    if w.shape[1] > 1:  # Diffuse first levels take their estimates.
        columns = np.append(1, -terms.from_rows(errors).slopes)
    inputs, on_errors = np.zeros((len(w), 2 * s.m)), []
    for rows, _, whitener, gain, _ in gains:
        z = columns @ errors[rows]
        values = columns @ predicted[rows] + z @ gain[: s.m].T
        inputs[rows] = np.hstack([values, z @ whitener @ system.sigma])
        on_errors += [gain @ whitener] * len(z)
    first = _first_remembered(system, on_errors[:n])
    design = s.design(np.nan_to_num(whole.exog))[0]

    def along(directions: np.ndarray) -> np.ndarray:
        moved = jacobian_along(partial(feedback_and_loading, s), x, directions)
        moved = np.ascontiguousarray(moved.transpose(2, 1, 0)).reshape(2, s.m, -1)
        regression = jacobian_along(s.regression, x, directions).transpose(1, 0, 2)
        state, ahead = np.zeros((s.state_size, len(directions))), []
        if first == 0:
            state = system.first_mean(-(regression @ design[: s.lost].T).T)
        for t in range(first, len(w)):
            row = state[: s.m] + regression @ design[s.lost + t]
            values, shocks = inputs[t].reshape(2, s.m)
            if t < n:
                state = state - on_errors[t] @ row + (shocks @ moved[1]).reshape(state.shape)
            else:
                ahead.append(row)
            state = system.transition @ state + (values @ moved[0]).reshape(state.shape)
        return np.array(ahead).transpose(2, 0, 1)

    return along


def _first_remembered(system: NumpySystem, on_errors: list[np.ndarray]) -> int:
    """Return the first row that still has a weight in the state after these."""
    units = np.resize(system.units, len(system.transition))
    weights = np.diag(1 / units)
    for t in reversed(range(len(on_errors))):
        weights = weights @ system.transition
        weights[:, : system.s.m] -= weights @ on_errors[t]
        if np.abs(weights * units).max() < _FORGOTTEN:
            return t
    return 0


def _exact(
    results: Results, later: Series, aggregated: bool, members: int
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from directions to derivatives."""
    s, x, steps = results.structure, results.estimates.reduced, int(later.lengths[0])
    whole = latest(s, results.data).followed_by(later)
    found, led = deviations(s, x, whole), whole.led_by(s.lead)
    rows, count = bucket(led.lengths[0] - s.lost) + s.lost, max(16, 1 << (steps - 1).bit_length())
    if not s.stationary:  # Few rows are left, and each is dear.
        rows = min(rows, max(16, 1 << int(led.lengths[0] - s.lost).bit_length()) + s.lost)
    design = s.design(np.nan_to_num(led.exog), -s.lead)
    by_row = [with_rows(a, rows) for a in (found.w, design, found.observed)]
    arrays = (x, found.origin, led.lengths - steps - s.lost, *by_row)
    opt_level = at_estimates(derivative_kernel, s, found.w.shape[2], members * rows).opt_level
    run = Runner(derivative_kernel, (s, count), arrays, opt_level)

    def along(directions: np.ndarray) -> np.ndarray:
        return run(np.zeros(len(directions), int), directions)[0][:, :steps, view(s, aggregated)]

    return along


def derivative_kernel(
    setting: tuple[Structure, int], direction: Array, x: Array, *arrays: Array
) -> tuple[Array]:
    """Return the derivative of the smoothed rows from `first` on. `w` are the deviations at `x`."""
    (s, count), (origin, first, w, design, observed) = setting, arrays

    def baseline(x: Array) -> Array:
        """The constant taken out of the levels must stay one that `I - K B` ignores."""
        constant = matmul(origin[None], s.projection(x).T) if s.integration else 0.0
        return matmul(design, s.regression(x).T) + constant

    def smoothed(moved: Array) -> Array:
        shift = baseline(moved) - baseline(x)
        seen = s.aggregation.of(shift)
        columns = w - jnp.pad(seen[:, None], ((0, 0), (0, w.shape[1] - 1), (0, 0)))
        head, tail = columns[: s.lost], columns[s.lost :]
        means, _, errors = smoother_kernel(s, moved, head, tail, observed[s.lost :])
        mean = means[:, 0] + (jnp.hstack([seen, shift]) if s.aggregation else shift)[s.lost :]
        if w.shape[1] > 1:
            mean -= (means[:, 1:] * estimated_diffuse(gram_of(errors))).sum(axis=1)
        return lax.dynamic_slice_in_dim(pad_rows(mean, after=count), first.astype(int), count)

    return (jax.jvp(smoothed, (x,), (direction,))[1],)
