"""`fit_many` with `pool`: reading the covariates, running the estimator, and `Population`."""

import contextlib
import textwrap
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from .._analysis.text import WIDTH, Summary, aligned, labelled, normal_quantile
from .._data.labels import DataFrame, is_pandas
from .._data.panel import Keys, Panel, as_long, listed_ids
from .._data.tables import is_foreign, with_all_columns
from .._families.catalogue import Catalogue
from .._families.delta import frozen
from .._families.results import Estimated, PanelResults, Results
from .._families.varma.pooling import Work, estimate_members, estimate_population
from .._model.model import Model
from .._model.population import Covariates, Pool, PopulationEstimates, checked_pool
from .._optimize.status import Options
from .._runtime.compiler import cores
from .._runtime.executors import completed
from .._runtime.progress import progress_bar

_OF_SEPARATE_FITS = ("start", "starts", "max_evals", "optimizer")
_KINDS = {"partial": "Partly pooled", "full": "Shared by all", None: "Not pooled"}


def is_pooled(pool: Pool, covariates: Any, model: Model, options: Mapping[str, Any]) -> bool:
    """Whether `pool` ties the members together. Raise if it clashes with the other arguments."""
    kinds = set(checked_pool(pool, model).values()) if pool is not None else set()
    if covariates is not None and "partial" not in kinds:
        raise ValueError(
            f"covariates does not go with pool={pool!r}: it shifts the blocks that are 'partial'"
        )
    given = [name for name in _OF_SEPARATE_FITS if options.get(name) is not None]
    given += ["stderr='fixed_sigma'"] * (options.get("stderr") == "fixed_sigma")
    if (is_tied := bool(kinds - {None})) and given:
        raise ValueError(f"{given[0]} does not go with pool, which has a search of its own")
    return is_tied


def split_covariates(ys: Any, covariates: Any, id: Any) -> tuple[Any, Any]:
    """Take the `covariates` that are names of columns out of a long table."""
    names = [covariates] if isinstance(covariates, str) else covariates
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        return ys, covariates
    table = with_all_columns(ys, "ys") if is_foreign(ys) else ys
    keys = id if isinstance(id, list) else Keys(id).names
    if id is None or not is_pandas(table):
        raise ValueError("covariates can name columns only of a long table, with id=")
    for name in (name for name in names if name not in table.columns or name in keys):
        raise ValueError(f"covariates names {name!r}, which is not a column of values in ys")
    by_id = table.groupby([*keys], observed=True)[[*names]]
    for name in (name for name, most in by_id.nunique().max().items() if most > 1):
        raise ValueError(f"covariate {name!r} varies within a series: pass it as exog")
    return table.drop(columns=[*names]), by_id.first()


@contextlib.contextmanager
def _working(
    executor: Any, progress: bool | None, vectorize: bool, notes: list[str]
) -> Iterator[Work]:
    redone: list[BaseException] = []
    with progress_bar(None, "rounds", progress) as bar:

        def mapped(run: Callable, tasks: Iterator) -> Iterator:
            bar.update()
            return completed(run, tasks, executor, 1 if vectorize else cores(), redone)

        yield Work(mapped, vectorize)
    if redone:
        notes.append(f"The executor failed on {len(redone)} chunks ({redone[0]!r}); they ran here.")


def pooled(
    panel: Panel,
    model: Model,
    pool: Pool,
    covariates: Any,
    options: Options,
    executor: Any = None,
    progress: bool | None = None,
    vectorize: bool = False,
) -> tuple[PanelResults, list[str]]:
    """Fit the members and their population. Also returns what to warn of, besides the statuses."""
    known = _read_covariates(covariates, panel.ids, panel.keys.id)
    notes, kinds = _lacking(known, panel.ids), checked_pool(pool, model)
    with _working(executor, progress, vectorize, notes) as work:
        estimates, population = estimate_population(model, panel, kinds, known, options, work)
    batch = Estimated(model, estimates, options.stderr)
    results = PanelResults(*panel, batch, Catalogue({"stderr": options.stderr}, model))
    notes += [population.message] * bool(population.message)
    return replace(results, population=population), notes


def with_newcomers(panel: PanelResults, rows: Any, new: list[Hashable]) -> PanelResults:
    """Let the population note the covariates of `new` ids that are columns of the long `rows`."""
    if not (panel.population and (long := as_long(rows, panel.keys, "rows"))):
        return panel
    (table, keys), known = long, panel.population.covariates
    if not (names := [name for name in known.names if name in table.columns]):
        return panel
    given = split_covariates(table, names, keys.id)[1].reindex(columns=known.names)
    values = _read_covariates(given, [], keys.id).of(new)
    values = np.vstack([known.values, np.where(np.isnan(values), known.of(new), values)])
    known = known._replace(ids=[*known.ids, *new], values=values)
    return replace(panel, population=replace(panel.population, covariates=known))


def joining(
    population: PopulationEstimates, panel: Panel, options: Options
) -> tuple[list[Results], list[str]]:
    """Fit members of a `population` that stays as it is. Also returns what to warn of."""
    notes = _lacking(population.covariates, panel.ids)
    with _working(None, False, False, notes) as work:
        estimates = estimate_members(population, panel, options, work)
    found = PanelResults(*panel, Estimated(population.model, estimates, options.stderr))
    return found.records(), notes


def _lacking(known: Covariates, ids: list[Hashable]) -> list[str]:
    each = zip(known.names, np.isnan(known.of(ids)).T, strict=True)
    return [
        f"The covariate {name!r} is missing for {listed_ids([*compress(ids, gaps)])}, and is taken "
        "as average."
        for name, gaps in each
        if gaps.any()
    ]


def _read_covariates(given: Any, ids: list[Hashable], id: Any) -> Covariates:
    """Match a table to the ids by its `id` column, or else its index; an array, by position."""
    if given is None or isinstance(given, Covariates):
        return given or Covariates((), [], np.zeros((0, 0)), np.zeros((2, 0)))
    import pandas as pd

    if is_foreign(given):
        given = with_all_columns(given, "covariates")
    if isinstance(given, Mapping):
        is_by_id = any(key in given for key in ids)
        given = pd.DataFrame([*given.values()], [*given]) if is_by_id else pd.DataFrame(given)
    elif not isinstance(given, pd.DataFrame | pd.Series):
        if np.ndim(given) not in (1, 2) or len(given) != len(ids):
            raise ValueError(f"covariates must be a table with a row for each of {len(ids)} ids")
        given = pd.DataFrame(np.asarray(given), ids)
    table = pd.DataFrame(given)
    if set(keys := [*Keys(id).names]) <= set(table.columns):
        table = table.drop_duplicates().set_index(keys)
    if table.index.has_duplicates:
        twice = table.index[table.index.duplicated()].tolist()[0]
        raise ValueError(f"covariates has several rows for the id {twice!r}: it must have one")
    places = set(table.index)
    if absent := [key for key in ids if key not in places]:
        raise ValueError(f"covariates has no row for {listed_ids(absent)}: index it by the ids")
    names = tuple(c if isinstance(c, str) else f"z{j}" for j, c in enumerate(table.columns, 1))
    for name, (_, column) in zip(names, table.items(), strict=True):
        if column.dtype.kind not in "biuf" or column.isin([np.inf, -np.inf]).any():
            raise ValueError(f"covariate {name!r} must hold finite numbers; code groups as 0 and 1")
    values = table.to_numpy(float, na_value=np.nan)
    return Covariates(names, table.index.tolist(), values, np.zeros((2, len(names))))


@dataclass(frozen=True, eq=False, repr=False)
class Population:
    """The population that the members of a pooled `Fits` come from. The constructor is private.

    Its figures are in the units of the coefficients, at the members' average covariates. A block
    that is not pooled has the mean and the spread of the members' estimates.
    """

    _estimates: PopulationEstimates

    def _blocks(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        return {key: frozen(v) for key, v in self._estimates.model.coefficients(vector).items()}

    @property
    def mean(self) -> dict[str, np.ndarray]:
        """The mean of each coefficient, as a dict like one member's `coef`."""
        return self._blocks(self._estimates.mean)

    @property
    def sd(self) -> dict[str, np.ndarray]:
        """Its standard deviation among members with the same covariates; 0 if they share it."""
        return self._blocks(self._estimates.sd)

    @property
    def stderr(self) -> dict[str, np.ndarray]:
        """The standard error of `mean`."""
        return self._blocks(self._estimates.stderr)

    @property
    def loglike(self) -> float:
        """The log-likelihood, with the members' own coefficients integrated out.

        Unless `pool="full"`, it has only the first cells of a series that is exactly predictable.
        """
        return self._estimates.loglike

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts the population's means, spreads and effects."""
        return 2 * self._estimates.parameters - 2 * self.loglike

    @property
    def bic(self) -> float:
        """The Bayesian criterion, with the rows of all the members as the sample size."""
        return float(self._estimates.parameters * np.log(self._estimates.nobs) - 2 * self.loglike)

    def table(self) -> DataFrame:
        """Return a DataFrame of each parameter's `mean`, its `stderr`, the 95% `lower` and `upper`,
        and `sd`. A row such as `mu[a]:age` has the effect of one unit of a covariate: in `sigma`
        and `noise`, on the log of a variance, or on the inverse tanh of a correlation.

        Example:
            `fits.population.table().round(2)`
        """
        import pandas as pd

        e, model = self._estimates, self._estimates.model
        names, free = np.array(model.names, object), model.free
        shifted = free & model.form.mask(*(key for key in e.pool if e.pool[key] == "partial"))
        labels = [
            *names[free],
            *(f"{n}:{name}" for name in e.covariates.names for n in names[shifted]),
        ]
        unit = (
            np.where(model.form.mask("sigma", "noise"), 1, e.unit)
            / e.covariates.moments[1, :, None]
        )
        both = np.array([e.effects, np.sqrt(e.cov.diagonal()).reshape(e.effects.shape)])
        effects, errors = both[:, 1:, shifted[free]] * unit[:, shifted]
        mean, stderr = np.append(e.mean[free], effects), np.append(e.stderr[free], errors)
        sd, half = np.append(e.sd[free], effects * np.nan), normal_quantile(0.95)
        columns = {"mean": mean, "stderr": stderr, "lower": mean - half * stderr}
        columns |= {"upper": mean + half * stderr, "sd": sd}
        return pd.DataFrame(columns, pd.Index(labels, name="parameter"))

    def summary(self) -> Summary:
        """Return the model, how it is pooled, the criteria, and `table` as text.

        Example:
            `print(fits.population.summary())`
        """
        e = self._estimates
        lines = [f"Population of {e.members} x {e.model.title}", ""]
        lines += [*("    " + line for line in e.model.equations), ""]
        kinds = {
            label: [k for k in e.model.form.keys if e.pool.get(k, "") == kind]
            for kind, label in _KINDS.items()
        }
        facts = [(label, ", ".join(keys)) for label, keys in kinds.items()]
        fit = f"{self.loglike:.1f}   AIC {self.aic:.1f}   BIC {self.bic:.1f}   Rows {e.nobs}"
        lines += labelled([*facts, ("Log-likelihood", fit)])
        lines += textwrap.wrap(f"Warning: {e.message}" * bool(e.message), WIDTH)
        cells = [["parameter", "mean", "stderr", "2.5%", "97.5%", "sd"]]
        for name, *row in self.table().itertuples():
            cells.append([name, *("" if np.isnan(value) else f"{value:#.4g}" for value in row)])
        return Summary("\n".join([*lines, "", *aligned(cells)]))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
