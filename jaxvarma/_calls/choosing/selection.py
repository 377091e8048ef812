"""`select_order`: fit every order up to a limit, and choose by an information criterion."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from ..._analysis.figures import CRITERIA
from ..._core.boundary import checked_choice, checked_count
from ..._data.labels import DataFrame, Table, read_exog, read_y
from ..._data.series import Series
from ..._estimation.estimates import Estimates
from ..._estimation.record import Record
from ..._estimation.status import Status
from ..._families.base import estimate_in_bulk
from ..._model.lag_algebra import radius
from ..._model.model import Model
from ..._model.specification import with_order, without_steps
from ..._runtime.progress import progress_bar
from ..alerts import warn_about
from ..fit import Fit
from ..fitting import split_options

Order = tuple[int, int]
_HANDICAP = 50.0  # Out of sample, smaller leads of a fit with an MA unit root did not hold up.


@dataclass(frozen=True, eq=False)
class Selection:
    """`best` is the chosen `Fit`. `table` is a DataFrame with a row for each order, and the
    columns `p`, `q`, `loglike`, `aic`, `aicc`, `bic`, `hqic`, `status` and `degenerate`.
    """

    best: Fit
    table: DataFrame


def select_order(
    y: Table,
    max_p: int,
    max_q: int,
    *,
    criterion: str = "aicc",
    d: int | Sequence[int] = 0,
    exog: "Table | None" = None,
    progress: bool | None = None,
    **options: Any,
) -> Selection:
    """Fit every order `(p, d, q)` up to `max_p` and `max_q`; return the best by `criterion`.

    `criterion` is `"aic"`, `"aicc"`, `"bic"` or `"hqic"`, and `options` are those of `fit`, with
    `fixed` written for the largest model. Each order also starts from the ones that it contains,
    so it never scores below them. An order with too many parameters for the data has the status
    `BAD_DATA`, and one that is degenerate or did not converge is chosen only if all are. For
    several series without differences, one with an MA root on the unit circle must lead by 50.

    Args:
        y, exog: As in `fit`.
        d: The differences, which all the candidates share.
        progress: Whether to show a bar; by default, in a terminal or a notebook.

    Returns:
        The chosen `Fit` as `.best`, and a `.table` of all the candidates.

    Example:
        `jv.select_order(y, 2, 1, criterion="bic").best`
    """
    import pandas as pd

    checked_choice("criterion", criterion, CRITERIA)
    limits = checked_count("max_p", max_p), checked_count("max_q", max_q)
    make_model, settings, start = split_options(without_steps("select_order", options))
    if start is not None:
        raise ValueError(
            "select_order takes no start: leave it out, as each order starts from the smaller ones"
        )
    values, labels = read_y(y)
    regressors, exog_labels = read_exog(exog, len(values), labels.index)
    largest = make_model(labels.names, exog_labels.names, (max_p, d, max_q), y=values)
    series, quick = Series.of([values], [regressors]), replace(settings, stderr=None)

    def as_fit(order: Order, estimates: Estimates, kind: str | None = None) -> Fit:
        model, kept = _cut(largest, order)
        vectors = {name: getattr(estimates, name)[:, kept] for name in ("x", "plain", "gradient")}
        return Fit(Record(model, replace(estimates, **vectors), kind, labels, series))

    # Every order is the largest with some lags held at zero, so they share one compilation.
    found: dict[Order, Estimates] = {}
    orders = list(product(range(limits[0] + 1), range(limits[1] + 1)))
    with progress_bar(len(orders), "orders", progress) as bar:
        for order in orders:
            hints = [smaller.x[0] for smaller in _contained(found, order)]
            found[order] = estimate_in_bulk(_held(largest, order), series, quick, hints=hints)
            if order == (0, 0) and found[order].status[0] == Status.BAD_DATA:
                raise ValueError(found[order].message[0])
            _keep_nested_gains(found, largest)
            bar.update()

    fits = {order: as_fit(order, found[order]) for order in orders}
    chosen = min(orders, key=lambda order: preference(fits[order], criterion))
    if settings.stderr is not None:
        before, once = found[chosen], replace(settings, starts=1)
        after = found[chosen] = estimate_in_bulk(_held(largest, chosen), series, once, before.x[0])
        after.starts, after.starts_at_best = before.starts, before.starts_at_best
        after.iterations += before.iterations
        after.evaluations += before.evaluations
        _keep_nested_gains(found, largest)
    best = as_fit(chosen, found[chosen], settings.stderr)
    warn_about(best._record)
    rows = [{"p": p, "q": q} | verdict(as_fit((p, q), found[p, q])) for p, q in orders]
    return Selection(best, pd.DataFrame(rows))


def preference(fit: Fit, criterion: str) -> tuple[bool, bool, bool, float]:
    """Return a key that sorts the best fit first."""
    if fit.status == Status.BAD_DATA:
        return True, True, True, np.inf
    score = getattr(fit, criterion) + _HANDICAP * _has_unit_ma_root(fit)
    return False, fit.degenerate, not fit.converged, score


def _has_unit_ma_root(fit: Fit) -> bool:
    """Whether the fit claims that a combination of several series was differenced once too often.

    That is not degenerate, since the user may have differenced them. But its forecasts sum that
    combination over the whole past, so any error in the weights grows like a random walk.
    """
    s, (plain,) = fit._record.model.structure, fit._record.estimates.plain
    is_on_circle = radius(s.block(plain, "theta")) > 1 - 1 / max(fit.nobs, 100)
    return bool(is_on_circle and s.m > 1 and not s.lost)


def verdict(fit: Fit) -> dict[str, object]:
    """Return a fit's cells in a table of candidates."""
    figures = {name: getattr(fit, name) for name in ("loglike", *CRITERIA)}
    return {**figures, "status": str(fit.status), "degenerate": fit.degenerate}


def _within(largest: Model, order: Order) -> np.ndarray:
    """Which entries of the largest model's vector a smaller order has."""
    kept = np.ones(largest.structure.size, bool)
    for key, count in zip(("phi", "theta"), order, strict=True):
        largest.structure.block(kept, key)[count:] = False
    return kept


def _held(largest: Model, order: Order) -> Model:
    return replace(largest, fixed=np.where(_within(largest, order), largest.fixed, 0))


def _cut(largest: Model, order: Order) -> tuple[Model, np.ndarray]:
    kept = _within(largest, order)
    smaller = with_order(largest, (order[0], largest.order[1], order[1]))
    return replace(smaller, fixed=largest.fixed[kept]), kept


def _contained(found: dict[Order, Estimates], order: Order) -> list[Estimates]:
    """Return the fitted models one lag smaller."""
    p, q = order
    near = [found[key] for key in ((p - 1, q), (p, q - 1)) if key in found]
    return [estimates for estimates in near if np.isfinite(estimates.loglike[0])]


def _keep_nested_gains(found: dict[Order, Estimates], largest: Model) -> None:
    """Give a model the point of one it contains, where its own search ended a rounding lower."""
    if largest.shrinkage:  # The likelihood is then not what was maximised.
        return
    for order, own in found.items():
        for smaller in _contained(found, order):
            if 0 < smaller.loglike[0] - own.loglike[0] < 1e-3:
                own.x, own.plain, own.loglike = smaller.x, smaller.plain, smaller.loglike
                own.degenerate = smaller.degenerate
