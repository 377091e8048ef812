"""`fit` and `fit_many`, and `warm`, which compiles their programs ahead of time."""

from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import fields, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._auto.preprocessing import Asked, fitted
from .._core.params import Params
from .._core.sizes import CHUNK_NUMBERS, MOST_SHARING_SERIES
from .._data.labels import Table, read_exog, read_y
from .._data.memo import remembering
from .._data.panel import Id, Panel, chunks, read_panel, with_gaps
from .._data.series import Series
from .._data.tables import misdated
from .._families.base import estimate_in_bulk
from .._families.catalogue import Catalogue
from .._families.regarima.separate import has_ties
from .._families.results import Estimated, PanelResults, Results
from .._forecast.refiltering import notes_on
from .._model.aggregation import Aggregate, with_weights
from .._model.forms.factors import Factors
from .._model.model import Model
from .._model.population import Pool
from .._model.shocks import NEEDS
from .._model.shrinkage import Shrink
from .._model.specification import Order, SeasonalOrder, specify, without_prep
from .._optimize.bfgs import LocalOptimizer
from .._optimize.curvature import hessian_key
from .._optimize.problem import Usage, problems, suits_lanes
from .._optimize.status import Estimates, Options, Progress, degenerate_message, tally
from .._prep.calendar import Calendar
from .._prep.preprocessing import Transform
from .._prep.support import Bounds
from .._runtime import disk_cache, programs
from .._runtime.compiler import CompilationKey, cores, has_accelerator
from .._runtime.executors import completed
from .._runtime.progress import progress_bar
from .alerts import warn, warn_about, warn_of
from .fit import Fit
from .fits import Fits
from .members import PREPROCESSING, attempt, fit_one_by_one
from .population import is_pooled, pooled, split_covariates

Start = Params | Fit | Mapping[str, ArrayLike]
_ROWS = (256, 512)
_ORDERS = ((1, 0), (1, 1), (1, 2))  # Each stands for all that share its program.
_PERIODS = (4, 12)


def fit(
    y: Table,
    order: Order,
    *,
    seasonal_order: SeasonalOrder | None = None,
    mean: bool | None = None,
    exog: "Table | None" = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    cov: str = "full",
    method: str = "auto",
    truncate: float | None = None,
    stderr: str | None = "hessian",
    start: Start | None = None,
    starts: int | None = None,
    tol: float = 1e-4,
    max_evals: int | None = None,
    optimizer: Any = None,
    monitor: bool | int | Callable[[Progress], Any] | None = None,
    shrink: Shrink | None = None,
    shocks: str = "normal",
    aggregate: Aggregate | None = None,
    volatility: str | None = None,
    transform: Transform = None,
    calendar: Calendar | str | None = None,
    outliers: str | None = None,
    stationary: bool = True,
    bounds: Bounds = None,
    noise: bool = False,
) -> Fit:
    """Fit a VARMA model by exact maximum likelihood, always in float64.

    Args:
        y: `(n, m)` or `(n,)`, as NumPy, JAX or pandas data, oldest row first. NaN is missing.
        order: `(p, q)` or `(p, d, q)`. `d` may hold a 0 or 1 for each series. Or a form:
            `Echelon`, `ErrorCorrection`, `Factors` or `Custom`.
        seasonal_order: `(P, D, Q, s)`, or a list of those, with a factor for each season.
        mean: Whether to estimate `mu`, the mean after differencing. By default, only without
            differencing.
        exog: `(n, k)` regressors, for a regression with VARMA errors.
        fixed: Entries to hold: arrays with NaN where free, as in `{"phi": array}`, or single
            entries, as in `{"phi1[w2,w1]": 0.0}`.
        cov: `"full"` or `"diagonal"`, the form of `sigma`.
        method: `"auto"` is the exact likelihood by the fastest route; or one of `loglike`'s; or
            `"multistep"`, `auto`'s estimator for long seasons, which compiles nothing.
        truncate: As in `loglike`.
        stderr: `"hessian"`, `"fixed_sigma"` (NAG's), `"opg"`, `"robust"` (sandwich) or `None`.
        start: A `Params`, a `Fit` or a dict like `fit.coef`. Alone, it is the only start.
        starts: How many starting points to try. `None` adds more on signs of trouble.
        tol: The accuracy wanted in the estimates, in units of their standard errors.
        max_evals: A cap on evaluations of the likelihood, over all starts.
        optimizer: An optax optimizer, in place of the built-in BFGS.
        monitor: `True` or an interval to print progress, or a function to call with it.
        shrink: `"auto"` puts a Gaussian prior on the lag coefficients, and learns its strength. A
            dict like `fit.shrink` gives the strength, and may also hold the settings `first_lags`,
            `drifts` and `repulsion`.
        shocks: `"normal"`, or `"t"` for Student t one-step errors, whose `df` is estimated.
        aggregate: Weights by column, as in `{"gdp": [1, 1, 1]}`: where it is not NaN, that column
            is `sum weights[k] * series(t - k)`. The model describes the underlying series.
            `"sum"`, `"mean"` and `"growth"` stand for the usual weights, over the rows from one of
            the column's values to the next.
        volatility: `"garch"` scales each series' one-step variance by its own GARCH(1,1), with
            constant correlations. `sigma` is then the long-run covariance.
        transform: `"log"`, `"sqrt"`, a Box-Cox power, `"auto"`, or a dict of those by series.
            Forecasts are in the units of `y`, and `loglike` includes the Jacobian.
        calendar: `"auto"` or a `Calendar`: regressors that come from the dates.
        outliers: `"auto"` finds additive outliers and level shifts, here and in `update`.
        stationary: `False` fits a VAR in levels, with any roots, conditional on its first `p` rows:
            by least squares, or with `shrink` as a Minnesota VAR.
        bounds: `(lower, upper)`, with `None` for an open side, or a dict of those by series. No
            path, quantile or mean of a forecast leaves them. The estimates are not affected.
        noise: Whether each series is measured with an independent error, whose variances are
            `coef["noise"]`. Forecasts include it, and `impute` gives the series without it.

    Raises `ValueError` for bad arguments or data. Any status but `CONVERGED`, and a degenerate
    maximum, issues a `FitWarning`.

    Returns:
        A `Fit`, with the estimates and everything that follows from them.

    Example:
        `print(jv.fit(y, (1, 1), shrink="auto").summary())`
    """
    options = Options.checked(
        stderr, starts=starts, tol=tol, max_evals=max_evals, optimizer=optimizer, monitor=monitor
    )
    values, labels = read_y(y, isinstance(order, Factors))
    regressors, exog_labels = read_exog(exog, len(values), labels.index)
    model = specify(
        labels.names,
        exog_labels.names,
        order,
        seasonal_order,
        mean,
        fixed,
        cov,
        method,
        truncate,
        shrink,
        shocks,
        with_weights(aggregate, labels.names, values),
        volatility,
        stationary,
        noise,
    )
    series = Series.of([values], [regressors])
    asked = Asked.checked(labels.names, transform, calendar, outliers, bounds)
    first = start_vector(model, start)
    results = fitted(model, labels, series, asked, options, first)
    is_doubtful = results.prep and results.prep.doubts.any()
    notes = notes_on(results, len(values) - 1) if is_doubtful else []
    warn_about(results, notes=notes + _cautions(results))
    return Fit(results)


def _cautions(results: Results) -> list[str]:
    """Name the series whose forecasts have no mean, or whose ties mislead t shocks or GARCH."""
    notes, names = [], results.labels.names
    transforms = results.prep.transforms if results.prep else ()
    for name, transform in zip(names, transforms, strict=False):
        if transform.power < 0:
            notes.append(
                f"Under a negative power, forecasts of {name!r} have no mean, so their far upper "
                "tail is capped to give one. The median does not depend on that."
            )
    if not results.structure.shocks.is_normal:
        notes += [
            f"Over a quarter of the values of {name!r} are tied. t shocks and GARCH take such data "
            "for calm, and understate the risk: leave out the rows without a move, or use auto."
            for name, column in zip(names, results.table.y[0].T, strict=True)
            if has_ties(column)
        ]
    return notes


def split_options(options: dict[str, Any]) -> tuple[Callable[..., Model], Options, Start | None]:
    """Sort keyword arguments meant for `fit` into a maker of the model, settings and `start`."""
    known = fit.__kwdefaults__ or {}
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    of_search = {field.name for field in fields(Options)}
    settings = Options.checked(**{name: options[name] for name in of_search & set(options)})
    form = {name: value for name, value in options.items() if name not in {*of_search, "start"}}

    def make_model(series: tuple[str, ...], *others: Any, y: np.ndarray | None = None) -> Model:
        named: dict[str, Any] = {"aggregate": with_weights(form.get("aggregate"), series, y)}
        return specify(series, *others, **form | named)

    return make_model, settings, options.get("start")


def start_vector(model: Model, start: Start | None) -> np.ndarray | None:
    """Return the user's `start` as the model's vector, NaN where it is silent.

    A start of lower order is extended with zeros. Its `mu`, and the parameters of its innovation
    distribution, may go unused.
    """
    if start is None:
        return None
    form, s = model.form, model.structure
    if isinstance(start, Fit):
        zeros = {key: np.zeros(form.shapes[key]) for key in form.lagged}
        blocks: dict[str, Any] = zeros | start.coef
    elif isinstance(start, Params):
        if any(season.P + season.Q for season in s.seasons) or not form.is_reduced:
            raise ValueError(
                "start for a seasonal model or a form must be a Fit or a dict like fit.coef"
            )
        blocks = start._asdict()
    elif isinstance(start, Mapping):
        blocks = dict(start)
    else:
        raise ValueError(f"start must be a Params, a Fit or a dict, not {type(start).__name__}")
    if not isinstance(start, Mapping):
        if not all(np.isfinite(value).all() for value in blocks.values()):
            raise ValueError("start is inadmissible: it holds NaN or an infinity")
        unused = {"mu", *NEEDS} - set(form.keys)
        blocks = {key: value for key, value in blocks.items() if key not in unused}
    for key in set(form.lagged) & set(blocks):
        lags, wanted = np.shape(blocks[key]), form.shapes[key][0]
        if lags[1:] == form.shapes[key][1:] and lags[0] < wanted:
            blocks[key] = np.pad(blocks[key], ((0, wanted - lags[0]), (0, 0), (0, 0)))
    return model.vector(blocks, "start")


def fit_many(
    ys: Any,
    order: Order,
    *,
    id: Id = None,
    time: Hashable = None,
    exog: Any = None,
    executor: Any = None,
    progress: bool | None = None,
    vectorize: bool | None = None,
    pool: Pool = None,
    covariates: Any = None,
    **options: Any,
) -> Fits:
    """Fit the same form of model to each of many series. Unless pooled, each is `fit(ys[i])`.

    Args:
        ys: A `(B, n, m)` or `(B, n)` array, a list or dict of series of any lengths, or a long
            DataFrame with `id` (the column that names the series, or a list of such, which makes
            the ids tuples) and `time` (that sorts rows).
        order: As in `fit`, like the other `options`.
        exog: A list, dict or `(B, n, k)` array with an entry for each series; one table for all
            of them; or for a long DataFrame, the names of its columns.
        executor: A `dask.distributed.Client` or a `concurrent.futures.Executor`. By default,
            threads on every core.
        progress: Whether to show a bar; by default, in a terminal or a notebook.
        vectorize: Whether to `vmap` over all local devices; by default, unless they are CPUs.
        pool: `"full"` gives all members the same coefficients. `"partial"` draws each one's from a
            normal population, which is estimated, as `.population`. A dict by key of `coef` holds
            either, or `None` for no pooling; a key that is left out is `"partial"`. With `pool`, a
            time that a member skips is a gap.
        covariates: A table with a row for each id, or the names of columns of a long DataFrame.
            They shift the population's mean in the blocks that are `"partial"`.

    A member that `fit` would refuse gets `Status.BAD_DATA` and its reason. One `FitWarning` sums
    up any status but `CONVERGED`.

    Returns:
        A `Fits`, with a member for each series.

    Example:
        `jv.fit_many(dict(table), (1, 1)).table()`
    """
    if other := [name for name in ("totals", "absent") if name in options]:
        raise ValueError(f"{other[0]} does not go with fit_many: use auto_many")
    if options.get("monitor"):
        raise ValueError("monitor follows a single fit; fit_many has progress=True")
    prep = {name: options.pop(name) for name in PREPROCESSING if name in options}
    make_model, settings, start = split_options(options)
    if pool is not None or covariates is not None:
        without_prep("pool", options | prep)
    ys, covariates = split_covariates(ys, covariates, id)
    panel, is_multistep = read_panel(ys, exog, id, time), options.get("method") == "multistep"
    longest = max((member.y for member in panel.members), key=len)
    model = make_model(panel.series, panel.regressors, order, y=longest)
    search = {name: getattr(settings, name) for name in ("stderr", "starts", "tol", "max_evals")}
    catalogue = Catalogue(search | prep, model)
    if is_multistep or any(value is not None for value in prep.values()):
        if vectorize:
            raise ValueError(
                "vectorize does not go with transform, calendar, outliers or method='multistep', "
                "with which the members are fitted one by one"
            )
        fitter = partial(attempt, partial(fit, order=order, **options, **prep))
        results, notes = fit_one_by_one(panel, fitter, executor, progress, is_multistep)
        warn_of(notes)
        return Fits(replace(results, catalogue=catalogue))
    if vectorize is None:
        vectorize = has_accelerator()
    if is_pooled(pool, covariates, model, options):
        asked = pool, covariates, settings, executor, progress, vectorize
        results, notes = pooled(panel := with_gaps(panel)[0], model, *asked)
        _warn_about(panel, results.parts[0], [], notes)
        return Fits(results)
    first, settings = start_vector(model, start), replace(settings, many=True)
    work = partial(estimate_in_bulk, model, options=settings, start=first, vectorize=vectorize)

    estimates = Estimates.blank(len(panel.ids), model, settings.stderr is not None)
    estimates.message[:] = [member.refusal for member in panel.members]
    readable = np.flatnonzero([not member.refusal for member in panel.members])
    workers = 1 if vectorize else cores()
    # Several chunks to a worker, so that a slow member keeps only a few waiting; but a long queue
    # keeps lanes busy.
    shares = (
        1 if vectorize else workers * (1 if suits_lanes(model) else 8) if executor is None else 64
    )
    most = min(-(-len(readable) // shares), CHUNK_NUMBERS // len(model.fixed) ** 2)
    redone: list[BaseException] = []
    with progress_bar(len(readable), "series", progress) as bar:
        batches = chunks(panel.members, readable, most)
        for part, result in completed(work, batches, executor, workers, redone):
            estimates.put(part, result)
            bar.update(len(part))
    batch = Estimated(model, estimates, settings.stderr)
    _warn_about(panel, batch, redone)
    return Fits(PanelResults(*panel, batch, catalogue))


def _warn_about(
    panel: Panel, batch: Estimated, redone: list[BaseException], more: Sequence[str] = ()
) -> None:
    notes = []
    if batch.estimates.status.any():
        counts = tally(batch.estimates.status)
        notes.append(f"Of {len(panel.ids)} series: {counts}. See .status and .message.")
    if count := batch.estimates.degenerate.sum():
        notes.append(f"{count} are degenerate (see .degenerate). {degenerate_message(batch.model)}")
    with remembering():
        dated = [i for i, one in enumerate(panel.members) if one.labels.index is not None]
        uneven = [i for i in dated if panel.members[i].labels.times.irregularity()]
    if uneven:
        first = panel.members[uneven[0]].labels.times.irregularity()
        notes.append(f"{len(uneven)} have uneven dates, first {panel.ids[uneven[0]]!r}: {first}")
    one = max(panel.members, key=lambda member: len(member.y))
    sums = batch.structure.aggregation.columns
    notes += misdated(one.y, one.labels.index, batch.model.series, sums)
    if redone:
        notes.append(f"The executor failed on {len(redone)} chunks ({redone[0]!r}); they ran here.")
    warn([*notes, *more])


def _models() -> Iterator[Model]:
    for m, order in product(range(1, MOST_SHARING_SERIES + 1), _ORDERS):
        yield specify(tuple(map(str, range(m))), (), order)
    for p in (3, 4):  # One short series has no program for autoregressions alone.
        yield specify(("0",), (), (p, 0))
    for period in _PERIODS:
        yield specify(("0",), (), (1, 1), (1, 0, 1, period))


def general_keys() -> list[CompilationKey]:
    """Return the searches and the Hessians of the usual small models."""
    keys = []
    for model, rows in product(_models(), _ROWS):
        y = np.random.default_rng(0).normal(size=(rows, model.structure.m))
        ((_, problem),) = problems(model, Series.of([y], [y[:, :0]]), Usage(counted=True))
        problem = replace(problem, allowance=None)
        keys += [LocalOptimizer(problem).key, hessian_key(problem)]
    return list(dict.fromkeys(keys))


def warm(progress: bool | None = None) -> tuple[int, Path]:
    """Compile those that the cache lacks. Return how many it now has, and its folder."""
    if (folder := disk_cache.folder()) is None:
        raise ValueError(
            "there is no cache to fill: JAXVARMA_CACHE is off, or others can write to its folder"
        )
    keys, building = general_keys(), deque[Future]()
    with progress_bar(len(keys), "programs", progress) as bar:
        for key in keys:
            building.append(programs.prefetch(key))
            while len(building) > cores() or (building and key is keys[-1]):
                building.popleft().result()
                bar.update()
    if not all(map(programs.is_on_disk, keys)):
        raise ValueError(
            f"the programs could not be kept in {folder}: check that it can be written to and "
            "has room, and that jax_compilation_cache_dir is not set"
        )
    return len(keys), folder
