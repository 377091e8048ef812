"""What a series does on the same occasion every time: it is zero, or it has a peak."""

import numpy as np

from .calendar import DAY, YEAR, day_of_year, step_of

Closures = dict[str, list[int]]  # by kind of occasion, those on which a series is always zero
_LEAST_TIMES = {"year": 2, "holidays": 2}  # 3 for the others
_CHANCE = 0.01  # that any occasion of a kind is all zeros by accident
_PEAK = 5.0  # robust standard deviations


def closures(y: np.ndarray, occasions: dict[str, np.ndarray]) -> Closures:
    """Return the occasions on which `y` has been zero more often than chance allows."""
    found: Closures = {}
    is_open = ~np.isnan(y)
    for kind, numbers in occasions.items():
        if not (y[is_open] == 0).any():
            break
        keys, place = np.unique(numbers[is_open], return_inverse=True)
        times, sales = np.bincount(place), np.bincount(place, y[is_open] != 0)
        never = (sales == 0) & (keys >= 0)
        if not never.any() or never.all():
            continue
        # Zeros come in runs, so those of one day count once on an occasion that spans it.
        runs = np.bincount(place, np.diff(numbers, prepend=-2)[is_open] != 0)
        share = (times[~never].sum() - sales.sum() + 0.5) / (times[~never].sum() + 1)
        is_shut = never & (runs >= _LEAST_TIMES.get(kind, 3)) & (share**runs * len(keys) < _CHANCE)
        if is_shut.any():
            found[kind] = keys[is_shut].tolist()
            is_open &= ~np.isin(numbers, found[kind])
    return found


def is_closed(closed: Closures, occasions: dict[str, np.ndarray], rows: int) -> np.ndarray:
    """Return which rows fall on one of those occasions."""
    result = np.zeros(rows, bool)
    for kind, keys in closed.items():
        result |= np.isin(occasions[kind], keys)
    return result


def yearly_peaks(y: np.ndarray, clock: np.ndarray | None) -> tuple[int, ...]:
    """Return the days, weeks or months on which a column of `y` stands out in most years."""
    step = step_of(clock)
    if clock is None or not DAY <= step < YEAR / 3 or len(y) * step < 1.05 * YEAR:
        return ()
    keys, place = np.unique(day_of_year(clock, step), return_inverse=True)
    lag = 7 if step == DAY else 1
    padded = np.pad(y, ((2 * lag, 2 * lag), (0, 0)), "reflect")
    around = np.sort([padded[k * lag :][: len(y)] for k in range(5)], axis=0)
    peaks = np.zeros(len(keys), bool)
    for excess in (y - around[2]).T:
        seen = ~np.isnan(excess)
        limit = _PEAK * np.quantile(np.abs(excess[seen]), 0.75) if seen.any() else 0
        for sign in (1, -1) if limit else ():
            count = np.bincount(place, sign * excess > limit)
            peaks |= (count >= 2) & (2 * count > np.bincount(place, seen))
    return tuple(keys[peaks].tolist())
