"""The rows so far in the user's units: their predictions, their gaps, and their components."""

from typing import NamedTuple

import numpy as np

from .._data.frequency import moved
from .._data.labels import DataFrame, Frame
from .._families.results import Results
from .._kalman.filter import regression_part
from .._prep.calendar import Rows
from .._prep.outliers import effect
from .._prep.preprocessing import Preprocessing

_SHORTEST_WINDOW = 9  # rows, of the moving average that is the level


def _preprocessing(results: Results) -> Preprocessing:
    return results.prep or Preprocessing.none(results.structure.m, results.length)


def parts(results: Results) -> dict[str, np.ndarray]:
    """Return each part, `(n, m)`. They add up to the transformed series."""
    results.check_fitted()
    s, prep, rows, y = results.structure, _preprocessing(results), results.rows, results.table.y[0]
    if s.aggregation:
        raise ValueError("components does not go with aggregate: impute() gives the series")
    cycles = prep.design.schedule.cycles if prep.design.schedule else ()
    names = [cycle if isinstance(cycle, str) else f"period {cycle}" for cycle in cycles]
    groups, first = prep.design.groups(rows), 0
    order = ["level", *names, *(g.part for g in groups if g.part in ("week", "year")), "holidays"]
    found = {name: np.zeros(y.shape) for name in (*order, "exog", "outliers")}
    for group in groups:
        own, first = prep.coefficients[:, first:][:, : len(group.names)], first + len(group.names)
        found[group.part] += (own @ group.columns).T
    found["exog"] += np.nan_to_num(rows.exog) @ s.block(results.reduced, "beta").T
    found["outliers"] += effect(prep.outliers, rows.numbers, s.m)
    no_exog = np.zeros((1, *rows.exog.shape))
    found["level"] += regression_part(s, results.estimates.reduced, no_exog)[0]
    rest, closed = prep.transformed(y) - sum(found.values()), prep.closed(rows)
    if s.lost or results.family.from_separate_fits:  # The model's own level moves.
        moving = _smoothed(np.where(closed, np.nan, rest), max(s.period, _SHORTEST_WINDOW))
        found["level"], rest = found["level"] + moving, rest - moving
    occasions = prep.occasions(rows)
    for j, life in enumerate(prep.lives):
        for kind, shut in life.by_kind(rows.numbers, occasions).items() if life else ():
            # A closure belongs to the cycle in which it recurs, and a pause to the level.
            part = {"": "level", "days off": "holidays"}.get(kind, kind)
            part = part if part in found else f"period {kind}"
            found[part][shut, j] += np.nan_to_num(rest[shut, j])
            rest[shut, j] *= 0
    found["level"][:, prep.aside] += np.nan_to_num(rest[:, prep.aside])
    rest[:, prep.aside] *= 0
    return found | {"rest": rest}


def responses(results: Results, rows: Rows) -> np.ndarray:
    """Return what each regressor adds to the transformed series in these rows, `(k, rows, m)`."""
    prep, beta = _preprocessing(results), results.structure.block(results.reduced, "beta")
    found = np.nan_to_num(rows.exog).T[..., None] * beta.T[:, None]
    for column, group, own in prep.design.beside(rows, prep.coefficients):
        found[column] += (own @ group.columns).T
    return found


def pulse_response(results: Results, column: int, steps: int) -> tuple[float, np.ndarray]:
    """Return a regressor's largest value, and what one row of it adds to each of `steps` rows, at
    the times when it came, if the regressors are otherwise at their means.
    """
    rows, usual = results.rows, np.tile(np.nanmean(results.rows.exog, axis=0), (steps, 1))
    row, pulse = int(np.nanargmax(rows.exog[:, column])), usual.copy()
    pulse[0, column], step = rows.exog[row, column], _preprocessing(results).step
    clock = moved(rows.clock[row], np.arange(steps) * int(step)) if rows.clock is not None else None
    each = [responses(results, Rows(np.arange(steps), clock, x))[column] for x in (pulse, usual)]
    return float(pulse[0, column]), each[0] - each[1]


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


def components(results: Results) -> DataFrame:
    """See `Fit.components`."""
    import pandas as pd

    found, labels = parts(results), results.labels
    series = labels.names if labels.columns is None else list(labels.columns)
    pairs = [(name, part) for name in series for part in found]
    values = np.stack(list(found.values()), axis=2).reshape(-1, len(pairs))
    columns = pd.MultiIndex.from_tuples(pairs, names=["series", "part"])
    return pd.DataFrame(values, labels.index, columns)


def effects(results: Results) -> DataFrame:
    """See `Fit.effects`."""
    import pandas as pd

    prep, exog = _preprocessing(results), np.zeros((1, results.structure.regressors))
    groups = prep.design.groups(results.later_rows(exog), results.model.regressors)
    terms = [(group.part, name) for group in groups for name in group.names]
    table = [
        (series, *terms[k], prep.coefficients[j, k], prep.errors[j, k])
        for j, series in enumerate(results.labels.names)
        for k in range(2, len(terms))
    ]
    return pd.DataFrame(table, columns=["series", "part", "term", "estimate", "stderr"])


def outliers(results: Results) -> DataFrame:
    """See `Fit.outliers`."""
    import pandas as pd

    found = [one for one in _preprocessing(results).outliers if one.kind != "remainder"]
    rows, index = np.array([one.row for one in found], int), results.labels.index
    return pd.DataFrame(
        {
            "time": rows if index is None else index[rows],
            "series": [results.labels.names[one.series] for one in found],
            "kind": [one.kind for one in found],
            "size": np.array([one.size for one in found], float),
            "t": np.array([one.t for one in found], float),
        }
    )


class SmoothedFactors(NamedTuple):
    """Each is `(n, k)`, given all the rows. The estimates count as known."""

    mean: Frame
    stderr: Frame


def factors(results: Results) -> SmoothedFactors:
    """See `Fit.factors`."""
    results.check_fitted()
    if not (latent := results.family.latent):
        raise ValueError(f"{results.model.title} has no factors: fit the form Factors")
    names, parts = latent.names(results), latent.smoothed(results)
    if results.labels.index is None:
        return SmoothedFactors(*parts)
    import pandas as pd

    return SmoothedFactors(*(pd.DataFrame(part, results.labels.index, names) for part in parts))


def fitted(results: Results) -> np.ndarray:
    """See `Fit.fitted`."""
    if not results.prep:
        return results.predicted.copy()
    return results.prep.backward(results.predicted, results.rows, results.table.y[0])


def impute(results: Results, aggregated: bool) -> tuple[np.ndarray, np.ndarray]:
    """See `Fit.impute`. Under a transform, these are the median and the delta method's error."""
    results.check_fitted()
    mean, stderr = results.family.smooth(results, aggregated)
    if not (prep := results.prep_of(aggregated)):
        return mean, stderr
    y, rows = results.table.y[0], results.rows
    is_known = ~np.isnan(y) & ~np.isin(np.arange(y.shape[1]), results.structure.aggregation.columns)
    is_known &= aggregated or not results.structure.shocks.options["noise"]
    mean = prep.finished(np.where(is_known, y, prep.restored(mean + prep.effects(rows))), rows, y)
    stderr = stderr * np.exp(-prep.log_slopes(mean)) * ~prep.closed(rows)
    if prep.relations:
        on_others = prep.relations.weights[:, 2:][:, : y.shape[1]]
        stderr[:, prep.aside] = np.sqrt(np.where(is_known, 0, stderr) ** 2 @ on_others.T**2)
    return np.where(is_known, y, mean), np.where(is_known, 0, stderr)
