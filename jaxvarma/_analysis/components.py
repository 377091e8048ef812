"""The rows so far in the user's units: their predictions, their gaps, and their components."""

from typing import NamedTuple

import numpy as np

from .._data.labels import DataFrame, Frame
from .._families.results import Record
from .._kalman.filter import regression_part
from .._prep.outliers import effect
from .._prep.preprocessing import Steps

_SHORTEST_WINDOW = 9  # rows, of the moving average that is the level


def _steps(record: Record) -> Steps:
    return record.steps or Steps.none(record.structure.m, record.length)


def parts(record: Record) -> dict[str, np.ndarray]:
    """Return each part, `(n, m)`. They add up to the transformed series."""
    record.check_fitted()
    s, steps, rows, y = record.structure, _steps(record), record.rows, record.table.y[0]
    if s.aggregation:
        raise ValueError("components does not go with aggregate: impute() gives the series")
    cycles = steps.design.schedule.cycles if steps.design.schedule else ()
    names = [cycle if isinstance(cycle, str) else f"period {cycle}" for cycle in cycles]
    groups, first = steps.design.groups(rows), 0
    order = ["level", *names, *(g.part for g in groups if g.part in ("week", "year")), "holidays"]
    found = {name: np.zeros(y.shape) for name in (*order, "exog", "outliers")}
    for group in groups:
        own, first = steps.coefficients[:, first:][:, : len(group.names)], first + len(group.names)
        found[group.part] += (own @ group.columns).T
    found["exog"] += np.nan_to_num(rows.exog) @ s.block(record.plain, "beta").T
    found["outliers"] += effect(steps.outliers, rows.numbers, s.m)
    found["level"] += regression_part(s, record.estimates.plain, np.zeros((1, *rows.exog.shape)))[0]
    rest, closed = steps.transformed(y) - sum(found.values()), steps.closed(rows)
    if s.lost or record.family.from_separate_fits:  # The model's own level moves.
        moving = _smoothed(np.where(closed, np.nan, rest), max(s.period, _SHORTEST_WINDOW))
        found["level"], rest = found["level"] + moving, rest - moving
    occasions = steps.occasions(rows)
    for j, life in enumerate(steps.lives):
        for kind, shut in life.by_kind(rows.numbers, occasions).items() if life else ():
            # A closure belongs to the cycle in which it recurs, and a pause to the level.
            part = {"": "level", "days off": "holidays"}.get(kind, kind)
            found[part if part in found else f"period {kind}"][shut, j] += np.nan_to_num(
                rest[shut, j]
            )
            rest[shut, j] *= 0
    found["level"][:, steps.aside] += np.nan_to_num(rest[:, steps.aside])
    rest[:, steps.aside] *= 0
    return found | {"rest": rest}


def _smoothed(x: np.ndarray, shortest: int) -> np.ndarray:
    """Return each column's moving average, over the window that best predicts a row left out."""
    import pandas as pd

    table, best, least = pd.DataFrame(x), np.zeros(x.shape), np.full(x.shape[1], np.inf)
    for window in shortest * 3 ** np.arange(5):
        rolling = table.rolling(window, min_periods=1, center=True)
        mean, count = rolling.mean(), rolling.count()
        error = ((table - mean) * count / (count - 1).where(count > 1)).abs().mean().fillna(0)
        smooth = mean.interpolate(limit_direction="both").fillna(0)
        best, least = np.where(error < least, smooth, best), np.minimum(error.to_numpy(), least)
    return best


def components(record: Record) -> DataFrame:
    """See `Fit.components`."""
    import pandas as pd

    found, labels = parts(record), record.labels
    series = labels.names if labels.columns is None else list(labels.columns)
    pairs = [(name, part) for name in series for part in found]
    values = np.stack(list(found.values()), axis=2).reshape(-1, len(pairs))
    return pd.DataFrame(
        values, labels.index, pd.MultiIndex.from_tuples(pairs, names=["series", "part"])
    )


def effects(record: Record) -> DataFrame:
    """See `Fit.effects`."""
    import pandas as pd

    steps, row = _steps(record), record.later_rows(np.zeros((1, record.structure.regressors)))
    groups = steps.design.groups(row, record.model.regressors)
    terms = [(group.part, name) for group in groups for name in group.names]
    table = [
        (series, *terms[k], steps.coefficients[j, k], steps.errors[j, k])
        for j, series in enumerate(record.labels.names)
        for k in range(2, len(terms))
    ]
    return pd.DataFrame(table, columns=["series", "part", "term", "estimate", "stderr"])


def outliers(record: Record) -> DataFrame:
    """See `Fit.outliers`."""
    import pandas as pd

    found = [one for one in _steps(record).outliers if one.kind != "remainder"]
    rows, index = np.array([one.row for one in found], int), record.labels.index
    return pd.DataFrame(
        {
            "time": rows if index is None else index[rows],
            "series": [record.labels.names[one.series] for one in found],
            "kind": [one.kind for one in found],
            "size": np.array([one.size for one in found], float),
            "t": np.array([one.t for one in found], float),
        }
    )


class SmoothedFactors(NamedTuple):
    """Each is `(n, k)`, given all the rows. The estimates count as known."""

    mean: Frame
    stderr: Frame


def factors(record: Record) -> SmoothedFactors:
    """See `Fit.factors`."""
    record.check_fitted()
    if not (latent := record.family.latent):
        raise ValueError(f"{record.model.title} has no factors: fit the form Factors")
    names, parts = latent.names(record), latent.smoothed(record)
    if record.labels.index is None:
        return SmoothedFactors(*parts)
    import pandas as pd

    return SmoothedFactors(*(pd.DataFrame(part, record.labels.index, names) for part in parts))


def fitted(record: Record) -> np.ndarray:
    """See `Fit.fitted`."""
    if not record.steps:
        return record.predicted.copy()
    return record.steps.backward(record.predicted, record.rows, record.table.y[0])


def impute(record: Record, aggregated: bool) -> tuple[np.ndarray, np.ndarray]:
    """See `Fit.impute`. Under a transform, these are the median and the delta method's error."""
    record.check_fitted()
    mean, stderr = record.family.smooth(record, aggregated)
    if not (steps := record.steps_of(aggregated)):
        return mean, stderr
    y, rows = record.table.y[0], record.rows
    is_known = ~np.isnan(y) & ~np.isin(np.arange(y.shape[1]), record.structure.aggregation.columns)
    mean = steps.finished(
        np.where(is_known, y, steps.restored(mean + steps.effects(rows))), rows, y
    )
    stderr = stderr * np.exp(-steps.log_slopes(mean)) * ~steps.closed(rows)
    if steps.relations:
        on_others = steps.relations.weights[:, 2:][:, : y.shape[1]]
        stderr[:, steps.aside] = np.sqrt(np.where(is_known, 0, stderr) ** 2 @ on_others.T**2)
    return np.where(is_known, y, mean), np.where(is_known, 0, stderr)
