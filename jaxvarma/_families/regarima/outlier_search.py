"""Find additive outliers and level shifts in one series' errors, after Chen and Liu (1993)."""

import numpy as np

from .arima import Arima

_FALSE_ALARMS = 0.02  # the chance that a clean Gaussian table has any
_BETTER = 1.2  # what an outlier explains, over what a shock in its row does
_LEAST_ROWS_OF_A_LEVEL = 3
_DWARFING = 20.0  # times the next largest distance from the median
_GLARING = 4.0  # times the errors that the series makes now and then


def critical_value(rows: int, series: int) -> float:
    """Return the t statistic beyond which an effect counts, by Bonferroni's bound."""
    from scipy.special import stdtrit

    return -float(stdtrit(max(rows - 6, 3), _FALSE_ALARMS / (4 * rows * series)))


def candidates(
    arima: Arima,
    c: np.ndarray,
    errors: np.ndarray,
    precision: np.ndarray,
    level: np.ndarray,
    allowed: np.ndarray,
    limit: float,
    most: int,
    is_sparing: bool,
    is_tied: bool,
) -> list[tuple[str, int]]:
    """Return the kinds and rows of up to `most` outliers, taking out the largest each time.

    `precision` is each error's, up to a factor. `level` is the whitened constant, which a shift
    competes with. Only the rows that are `allowed` can hold one. With `is_sparing`, one that
    a single large shock would explain as well does not count, unless it ends the series or
    is a glaring spike. With `is_tied`, every move is unusual, and only such spikes count.
    """
    from scipy.signal import fftconvolve

    n, seen = len(errors), precision > 0

    def matched(x: np.ndarray) -> np.ndarray:
        """The product of `x` with the whitened pattern of each kind, at each row."""
        each = arima.whiten(c, (x * precision)[::-1])
        return np.array([each, each.cumsum()])[:, ::-1]

    pulse = arima.whiten(c, np.eye(1, n)[0])
    patterns = np.array([pulse, pulse.cumsum()])
    whole = fftconvolve(precision[None, ::-1], patterns**2, axes=1)[:, :n][:, ::-1]
    shared = matched(level) / (level**2 @ precision + 1e-300)
    sizes = whole - shared * matched(level)
    rows_left = seen[::-1].cumsum()[::-1]
    # Within a day, a holiday looks like a new level.
    day = min((f.spacing for f in arima.factors if f.spacing > 1), default=0)
    least = day if is_sparing and day > 12 else _LEAST_ROWS_OF_A_LEVEL
    is_inside = (rows_left >= least) & (seen.cumsum() > _LEAST_ROWS_OF_A_LEVEL)
    is_open = np.array([allowed, allowed & is_inside]) & (sizes > 1e-6 * np.abs(whole))
    last = n - 1 - seen[::-1].argmax()
    found: list[tuple[str, int]] = []
    errors = errors - level * (errors * level @ precision) / (level**2 @ precision + 1e-300)
    while len(found) < most:
        products = matched(errors)
        t = np.abs(products) / np.sqrt(np.where(is_open, sizes, np.inf))
        if is_sparing or is_tied:
            shocks = np.abs(errors) * np.sqrt(precision)
            is_better = (t**2 > _BETTER * shocks**2) & (not is_tied)
            is_better[0, last] = shocks[last] > usual_limit(shocks[seen][:-1]) and not is_tied
            is_better[0] |= _is_glaring(shocks, seen) & (t[0] > 0.9 * shocks)
            t *= is_better
        kind, row = np.unravel_index(t.argmax(), t.shape)
        if not t[kind, row] > 0:
            break
        effect = np.pad(patterns[kind, : n - row], (row, 0)) - shared[kind, row] * level
        rest = errors - products[kind, row] / sizes[kind, row] * effect
        if t[kind, row] <= limit * _spread((rest * np.sqrt(precision))[seen]):
            break
        found.append((("additive", "level")[kind], int(row)))
        errors, is_open[kind, row] = rest, False
    return found


def dwarfing(y: np.ndarray, allowed: np.ndarray) -> list[tuple[str, int]]:
    """Return the value that dwarfs all the others, if one does.

    The errors may not show it, since in a short series some regressor can be bent to fit it.
    """
    sizes = np.nan_to_num(np.abs(y - np.nanmedian(y)))
    row, second = int(sizes.argmax()), np.sort(sizes)[-2:][0]
    return [("additive", row)] if allowed[row] and 0 < _DWARFING * second < sizes[row] else []


def _is_glaring(sizes: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return which errors dwarf all but a few others. A spike also spoils the rows after it."""
    ordered = np.sort(sizes[seen])
    return sizes > _GLARING * ordered[-min(5 + len(ordered) // 100, len(ordered))] + ordered[-1] / 2


def usual_limit(sizes: np.ndarray) -> float:
    """Return a size of error that these have seldom come near."""
    return 1.2 * float(np.sort(sizes)[-min(2 + len(sizes) // 500, len(sizes))])


def _spread(errors: np.ndarray) -> float:
    """The root mean square, with the wildest errors cut back so that they hide no others."""
    sizes = np.abs(errors)
    return float(np.sqrt(np.mean(np.minimum(sizes, 3 * np.quantile(sizes, 0.8)) ** 2))) + 1e-300
