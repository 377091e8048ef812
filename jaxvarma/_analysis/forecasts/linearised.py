"""The slopes of a forecast in the estimates, from the filter's latest rows, in NumPy.

The state moves by `T state + G a`. A change in `T` and `G` acts on each row's filtered values and
shocks, and the filter carries that forward with its gains as they are. Once the filter has settled,
the gains are `G` itself and this is exact. Before that, and just after a gap, it leaves out how the
estimates change the weights of the cells.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._core import unknowns
from ..._core.sizes import LARGEST_UNCOMPILED, MOST_FOR_EXACT_SLOPES
from ..._data.series import Series
from ..._estimation.filter.filtering import deviations
from ..._estimation.filter.uncompiled import NumpySystem, feedback_and_loading
from ..._estimation.record import Record
from ..._estimation.search.options import BY_INFORMATION
from ..directions import slopes_along

_FORGOTTEN = 1e-6  # the weight of an earlier state in the last one


def suits(record: Record, later: Series, directions: int) -> bool:
    """Whether to use these slopes, which serve only a forecast with no given cell or sum."""
    s = record.structure
    is_plain = s.stationary and not s.aggregation and s.integration != "full"
    is_dear = directions * record.length * s.state_size**2 > MOST_FOR_EXACT_SLOPES
    is_wanted = is_dear or record.stderr_kind == BY_INFORMATION
    is_small = s.state_size <= LARGEST_UNCOMPILED
    return is_plain and is_wanted and is_small and bool(np.isnan(later.y).all())


def slopes(record: Record, later: Series) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from directions of the plain vector to slopes, `(count, steps, m)`."""
    s, x, whole = record.structure, record.plain, record.data.followed_by(later)
    system, found, n = NumpySystem(s, x), deviations(s, x[None], whole), record.length - s.lost
    head, w = np.split(found.w[0], [s.lost])
    gains = system.gains(system.first_cov(), found.observed[0, s.lost :])[0]
    predicted, errors, _ = system.means(gains, system.first_mean(head), w)
    columns = np.ones(1)
    if w.shape[1] > 1:  # Unknown first levels take their estimates.
        columns = np.append(1, -unknowns.from_rows(errors).slopes)
    inputs, on_errors = np.zeros((len(w), 2 * s.m)), []
    for rows, _, whitener, gain, _ in gains:
        z = columns @ errors[rows]
        values = columns @ predicted[rows] + z @ gain[: s.m].T
        inputs[rows] = np.hstack([values, z @ whitener @ system.sigma])
        on_errors += [gain @ whitener] * len(z)
    first = _first_remembered(system, on_errors[:n])
    design = s.design(np.nan_to_num(whole.exog))[0]

    def along(directions: np.ndarray) -> np.ndarray:
        moved = slopes_along(partial(feedback_and_loading, s), x, directions)
        moved = np.ascontiguousarray(moved.transpose(2, 1, 0)).reshape(2, s.m, -1)
        regression = slopes_along(s.regression, x, directions).transpose(1, 0, 2)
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
