"""Find the members of a batch that no model could be fitted to, and say why."""

from collections.abc import Callable, Iterator
from itertools import compress

import numpy as np

from .._data.labels import empty_rows, unusable
from .._data.series import Series, difference
from .._model.model import Model
from .._model.structure import Structure, drift

_EPS = np.finfo(float).eps
_LARGEST, _SMALLEST = 1e100, 1e-100
_COLLINEAR = 1e-13  # an eigenvalue of the correlation matrix

# Which members fail, and the message for one of them.
Finding = tuple[np.ndarray | np.bool_, Callable[[int], str]]


def screen(model: Model, series: Series, pooled: bool = False) -> list[str | None]:
    """Return, for each member, the first reason to refuse it, or `None`.

    Members that are `pooled` may be short or constant, since each borrows from the others.
    """
    reasons: list[str | None] = [None] * len(series.y)
    remaining = np.arange(len(series.y))
    for check in (_cells, _gaps) if pooled else (_cells, _counts, _gaps, _columns):
        for failed, message in check(model, series):
            for i in np.flatnonzero(failed).tolist():
                reasons[remaining[i]] = reasons[remaining[i]] or message(i)
        sound = np.array([reasons[i] is None for i in remaining])
        if not sound.any():
            break
        if not sound.all():
            remaining, series = remaining[sound], series.take(np.flatnonzero(sound))
    return reasons


def _cell(bad: np.ndarray, names: tuple[str, ...], text: str) -> Finding:
    def message(i: int) -> str:
        row, column = np.argwhere(bad[i])[0]
        return text.format(name=names[column], row=f"row {row} (counting from 0)")

    return bad.any(axis=(1, 2)), message


def _column(bad: np.ndarray, names: tuple[str, ...], text: str) -> Finding:
    return bad.any(axis=1), lambda i: text.format(name=names[bad[i].argmax()])


def _cells(model: Model, series: Series) -> Iterator[Finding]:
    y, exog = series.y, series.exog
    yield _cell(unusable(y, True), model.series, "column {name!r} of y has an infinity in {row}")
    if model.structure.aggregation:  # A sum takes in the regressors of empty rows too.
        text = "exog {name!r} is NaN or infinite in {row}; with aggregate it must be complete"
        yield _cell(unusable(exog, False), model.regressors, text)
    text = "exog {name!r} is NaN or infinite in {row}; it may be missing only where all of y is"
    yield _cell(unusable(exog, empty_rows(y)), model.regressors, text)
    for values, names in ((y, model.series), (exog, model.regressors)):
        size = np.fmax.reduce(np.abs(values), axis=1, initial=0)
        extreme = (size > _LARGEST) | ((size > 0) & (size < _SMALLEST))
        yield _column(extreme, names, "column {name!r} is beyond 1e100 or 1e-100: rescale it")


def _counts(model: Model, series: Series) -> Iterator[Finding]:
    s, free = model.structure, int((model.free & ~model.is_shrunk).sum())
    seen = (~np.isnan(series.y)).sum(axis=1)
    yield series.lengths == 0, lambda i: "y has no rows"
    yield _column(seen == 0, model.series, "column {name!r} is all missing")
    usable = np.maximum(seen - s.lost, 0)
    after = " after differencing" if s.lost else ""
    yield (
        usable.sum(axis=1) <= free,
        lambda i: (
            f"too few observations: {usable[i].sum()}{after} ({series.lengths[i]} rows of {s.m} "
            f"series) for {free} free parameters; there must be more observations than parameters"
        ),
    )
    yield _column(usable < 2, model.series, "column {name!r} has under 2 observations" + after)
    span = series.lengths - s.lost
    seasonal = [key for key in s.factors if s.spacing(key) > 1 and model.varies(key).any()]
    lag = max((s.spacing(key) * s.shapes[key][0] for key in seasonal), default=0)
    yield span <= lag, lambda i: f"too few rows: {span[i]}{after}, for a seasonal lag of {lag}"


def _gaps(model: Model, series: Series) -> Iterator[Finding]:
    s, gaps = model.structure, series.gaps
    if model.method in ("mauricio", "conditional"):
        text = f"method={model.method!r} needs complete data; leave method='auto' for gaps"
        yield _cell(gaps, model.series, "column {name!r} is missing in {row}, and " + text)
    if s.regressors:
        yield _cell(
            ~np.isnan(series.y) & s.aggregation.reaches_back(series.y.shape[1]),
            model.series,
            "with aggregate, column {name!r} in {row} sums rows before the first, whose exog is "
            "unknown: set that cell to NaN, or start the table earlier",
        )
    series = series.led_by(s.lead)
    gaps = series.gaps
    unanchored = np.zeros(gaps.shape[::2], bool)
    for i, j in zip(*np.nonzero(gaps[:, : s.lost].any(axis=1)), strict=True):
        # Differencing is blind to these paths, so the observed rows must tell them apart.
        n = series.lengths[i]
        impulse = np.diff(drift(n, s.every_lag), prepend=0)
        paths = np.stack([np.pad(impulse, (t, 0))[:n] for t in range(s.lost)], axis=1)
        paths = _as_seen(s, j, paths)
        unanchored[i, j] = np.linalg.matrix_rank(paths[~gaps[i, :n, j]]) < s.lost
    text = "column {name!r} has a season that is observed too seldom to be differenced"
    if s.aggregation:
        text += ": aggregate does not go with a seasonal difference of seasons that it sums"
    yield _column(unanchored, model.series, text)


def _as_seen(s: Structure, series: int, paths: np.ndarray) -> np.ndarray:
    """Return what the column of one `series` would show of each of the paths `(..., rows, k)`."""
    if series not in s.aggregation.columns:
        return paths
    return s.aggregation.of(paths.mT[..., None].repeat(s.m, axis=-1))[..., series].mT


def _columns(model: Model, series: Series) -> Iterator[Finding]:
    s = model.structure
    after = " after differencing" if s.lost else ""
    exog = np.where(series.live, series.exog, np.nan)
    yield _column(_is_flat(series.y, series.y), model.series, "column {name!r} is constant")
    w, x = difference(series.y, s.every_lag), difference(exog, s.every_lag)
    if s.lost:
        flat = _is_flat(w, series.y) & ((~np.isnan(w)).sum(axis=1) > 2)
        yield _column(flat, model.series, "column {name!r} is constant" + after)
    estimated = model.varies("beta").any(axis=0)
    free_means = model.varies("mu")
    mean = bool(free_means.all() if s.integration else free_means.any())
    if estimated.any():
        names = tuple(np.array(model.regressors, object)[estimated])
        exog, x = exog[..., estimated], x[..., estimated]
        vanished = _is_flat(np.concatenate([x, 0 * x], axis=1), exog)
        wiped = "is wiped out by differencing" if s.lost else "is all zeros"
        yield _column(vanished, names, "exog {name!r} " + wiped)
        if mean:
            text = f"is constant{after}, so collinear with the mean: drop it, or set mean=False"
            yield _column(_is_flat(x, exog), names, "exog {name!r} " + text)
        yield _collinear(x, names, mean, "exog columns {names} are collinear" + after)
        for j, name in enumerate(model.series):
            rows = np.where(np.isnan(series.y[..., j, None]), np.nan, np.abs(_as_seen(s, j, exog)))
            unseen = ~(np.fmax.reduce(rows, axis=1) > 0) & model.varies("beta")[j, estimated]
            where = repr(name).replace("{", "{{").replace("}", "}}")
            yield _column(unseen, names, "exog {name!r} is zero wherever " + where + " is observed")
        both = np.concatenate([w, x], axis=2)
        text = "columns {names} of y and exog are collinear" + after
        yield _collinear(both, model.series + names, s.mean, text)
    elif s.m > 1:
        yield _collinear(w, model.series, s.mean, "columns {names} are collinear" + after)


def _is_flat(values: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Whether each column varies by no more than the rounding of the numbers it came from."""
    spread = np.fmax.reduce(values, axis=1) - np.fmin.reduce(values, axis=1)
    return spread <= 16 * _EPS * np.fmax.reduce(np.abs(source), axis=1)


def _collinear(values: np.ndarray, names: tuple[str, ...], centre: bool, text: str) -> Finding:
    complete = ~np.isnan(values).any(axis=2, keepdims=True)
    count = complete.sum(axis=1, keepdims=True)
    values = np.where(complete, values, 0)
    if centre:
        values = (values - values.sum(axis=1, keepdims=True) / np.maximum(count, 1)) * complete
    norms = np.sqrt((values**2).sum(axis=1, keepdims=True))
    values = values / np.where(norms > 0, norms, 1)
    gram = values.swapaxes(1, 2) @ values + (norms == 0) * np.eye(len(names))
    sizes, directions = np.linalg.eigh(gram)

    def message(i: int) -> str:
        involved = map(repr, compress(names, np.abs(directions[i, :, 0]) > 1e-4))
        return text.format(names=", ".join(involved)) + (", given the mean" if centre else "")

    return (sizes[:, 0] < _COLLINEAR) & (count[:, 0, 0] > len(names) + 1), message
