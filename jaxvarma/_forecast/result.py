"""What `forecast` returns: a predictive distribution, with the names and dates of the data."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.params import checked_count
from .._core.sizes import MOST_NUMBERS, too_many_paths
from .._data.labels import DataFrame, Frame, Index, Labels, is_pandas
from .._data.memo import remembering
from .._data.panel import Keys, as_long, per_member, split_long
from .._data.tables import as_pandas
from .._distributions.base import Distribution, variances
from .given import read_given


class Origin(NamedTuple):
    """Where one member's forecast starts."""

    labels: Labels  # of its `y`
    rows: int  # how many came before
    later: "Index | None" = None  # any labels that the user gave to the later rows

    def times(self, steps: int) -> Any:
        """Return the labels of the later rows, or else their numbers."""
        index = self.labels.future(steps, self.later)
        return np.arange(self.rows, self.rows + steps) if index is None else index


class Score(NamedTuple):
    """How a forecast fared in each cell; NaN where the outcome is missing.

    `crps` is the continuous ranked probability score, in the units of `y`, and lower is better.
    `log_score` is the log density of the outcome, or at a point mass the log of its probability.
    `pit` is the chance of a lower outcome, plus half that of an equal one.
    """

    crps: Frame
    log_score: Frame
    pit: Frame


class _Fields(NamedTuple):
    mean: Frame
    stderr: Frame
    lower: Frame
    upper: Frame
    cov: np.ndarray


class _Source(NamedTuple):
    distribution: Distribution
    origins: Sequence[Origin]
    ids: Sequence[Hashable] | None  # of the members of a `Fits`
    times: "Index | None"  # of the fields, if they are DataFrames
    keys: Keys | None  # of the long table that the members came from

    def present(self, values: np.ndarray) -> Frame:
        return values if self.times is None else self.origins[0].labels.frame(values, self.times)


class Forecast(_Fields):
    """The distribution of later rows. It unpacks into `mean`, `stderr`, `lower`, `upper` and `cov`.

    The first four are `(steps, m)`, and DataFrames if `y` was pandas; `lower` and `upper` are
    quantiles. `cov` is the `(steps, m, m)` array of each step's covariance. From `Fits`, all are
    arrays, with an axis of members before the steps. Figures that have no closed form come from
    seeded paths, so two calls agree.
    """

    mean: Frame
    stderr: Frame
    lower: Frame
    upper: Frame
    cov: np.ndarray

    @property
    def _behind(self) -> _Source:
        if "source" not in vars(self):
            raise ValueError(
                "this forecast was put together from its five fields, as by _replace, so it has "
                "no distribution: use the one that forecast() returned"
            )
        return vars(self)["source"]

    @property
    def median(self) -> Frame:
        """The quantile 0.5, shaped like `mean`."""
        return self.quantile(0.5)

    def quantile(self, q: float | Sequence[float]) -> Frame:
        """Return a quantile, shaped like `mean`; for a list, an array `(len(q), steps, m)`.

        Args:
            q: A probability between 0 and 1, or a list of them.

        Example:
            `fit.forecast(8).quantile(0.9)`
        """
        source = self._behind
        found = source.distribution.quantile(_checked_shares(q, "q"))
        return found if np.ndim(q) else source.present(found[0])

    def cdf(self, values: ArrayLike) -> Frame:
        """Return the probability that each cell is at most its entry of `values`.

        Args:
            values: An array, which broadcasts to the shape of `mean`, or a table, which is matched
                by names and dates.

        Example:
            `fit.forecast(8).cdf(0.0)`
        """
        source = self._behind
        cells = _read_cells(source, values, "values", may_broadcast=True)
        chance = source.distribution.probabilities(np.nan_to_num(cells, False, 0, np.inf, -np.inf))
        return source.present(np.where(np.isnan(cells), np.nan, chance[1]))

    def paths(self, n: int, seed: int = 0) -> np.ndarray:
        """Return `n` joint draws, `(n, steps, m)`, from which to count the chance of any event.

        Args:
            n: The number of draws.
            seed: The same seed gives the same draws.

        Example:
            `(fit.forecast(7).paths(1000).sum(axis=1) > 300).mean(axis=0)`
        """
        return checked_paths(self._behind.distribution, checked_count("n", n, 1), seed)

    def score(self, actual: ArrayLike) -> Score:
        """Return `.crps`, `.log_score` and `.pit` of the outcomes, each shaped like `mean`.

        Args:
            actual: The rows that were later observed, which may hold NaN. A DataFrame may leave out
                series, and if it has dates, rows.

        Example:
            `jv.auto(y[:-4]).forecast(4).score(y[-4:]).crps`
        """
        crps, log_score, below, at_most = all_scores(self, actual)
        return Score(*map(self._behind.present, (crps, log_score, (below + at_most) / 2)))

    @remembering()
    def table(self, quantiles: Sequence[float] = (0.1, 0.5, 0.9)) -> DataFrame:
        """Return the forecast as a long DataFrame.

        Its columns are `id` for `Fits`, or one for each of several keys; then `time`, `series`,
        `mean` and the quantiles.

        Args:
            quantiles: Probabilities, each of which gets a column such as `q0.1`.

        Example:
            `fit.forecast(8).table([0.05, 0.5, 0.95])`
        """
        import pandas as pd

        distribution, origins, ids, _, keys = self._behind
        shares, (steps, m) = _checked_shares(quantiles, "quantiles", 0), distribution.shape[-2:]
        times = [origin.times(steps) for origin in origins]
        times = [own if isinstance(own, pd.Index) else pd.Index(own) for own in times]
        # A member that could not be read has no dates, and must not turn the others' to objects.
        if dated := [own for own, origin in zip(times, origins, strict=True) if origin.rows]:
            times = [own if o.rows else dated[0] for own, o in zip(times, origins, strict=True)]
        columns: dict[str, Any] = {}
        columns["time"] = times[0].append(times[1:]).repeat(m)
        columns["series"] = [name for origin in origins for name in origin.labels.names * steps]
        columns["mean"] = np.ravel(self.mean)
        found = distribution.quantile(shares) if len(shares) else shares
        for share, values in zip(shares, found, strict=True):
            columns[f"q{share:.12g}"] = values.ravel()
        named = {} if ids is None else (keys or Keys()).columns(ids, columns)
        return pd.DataFrame({name: own.repeat(steps * m) for name, own in named.items()} | columns)


def labelled(
    distribution: Distribution,
    level: float,
    origins: Sequence[Origin],
    ids: Sequence[Hashable] | None = None,
    keys: Keys | None = None,
) -> Forecast:
    """Return the forecast of one origin; or with `ids`, of a `Stack` with an origin for each."""
    index = None
    if ids is None and origins[0].labels.index is not None:
        index = origins[0].times(distribution.shape[0])
    source = _Source(distribution, origins, ids, index, keys)
    mean, cov, limits = distribution.summary(np.array([1 - level, 1 + level]) / 2)
    cells = map(source.present, (mean.copy(), np.sqrt(variances(cov)), *limits))
    result = Forecast._make([*cells, cov.copy()])
    vars(result)["source"] = source
    return result


def all_scores(forecast: Forecast, actual: ArrayLike) -> np.ndarray:
    """Return `Distribution.scores` of a user's outcomes."""
    cells = _read_cells(forecast._behind, actual, "actual", may_broadcast=False)
    if np.isinf(cells).any():
        raise ValueError("actual holds an infinity: use NaN for an outcome that is missing")
    return forecast._behind.distribution.scores(cells)


def checked_paths(distribution: Distribution, count: int, seed: int) -> np.ndarray:
    """Return so many paths, if they fit in memory."""
    if count * int(np.prod(distribution.shape)) > MOST_NUMBERS:
        raise too_many_paths(count, distribution.shape[-2])
    return distribution.draw(count, checked_count("seed", seed))


def _checked_shares(q: Any, argument: str, least: int = 1) -> np.ndarray:
    shares = np.atleast_1d(q)
    is_list = shares.ndim == 1 and shares.dtype.kind == "f" and len(shares) >= least
    if not (is_list and ((shares > 0) & (shares < 1)).all()):
        raise ValueError(
            f"{argument} must be a probability between 0 and 1, such as 0.9, or a list of them, "
            f"not {q!r}"
        )
    return shares.astype(float)


def _read_cells(source: _Source, table: Any, argument: str, may_broadcast: bool) -> np.ndarray:
    """Return a user's values in the shape of the distribution."""
    shape, first = source.distribution.shape, source.origins[0].labels
    if source.ids is not None and source.keys and (long := as_long(table, source.keys, argument)):
        parts = split_long(long, source.ids, first.names, argument, needs_all=False)
        pairs = zip(parts, source.origins, strict=True)
        read = (read_given(p if o.rows else None, o.labels, shape[1], argument) for p, o in pairs)
        return np.stack([cells for cells, _ in read])
    table = as_pandas(table, argument)
    is_by_member = isinstance(table, Mapping) or is_pandas(table)
    is_by_member |= isinstance(table, list | tuple) and any(map(is_pandas, table))
    if source.ids is not None and is_by_member:
        tables = zip(per_member(table, source.ids, argument), source.origins, strict=True)
        each = [_shaped(own, o.labels, shape[1:], argument, may_broadcast) for own, o in tables]
        return np.stack(each)
    return _shaped(table, first, shape, argument, may_broadcast)


def _shaped(
    table: Any, labels: Labels, shape: tuple[int, ...], argument: str, may_broadcast: bool
) -> np.ndarray:
    table = as_pandas(table, argument)
    if is_pandas(table):
        is_by_name = table.ndim == 1 and set(map(str, table.index)) <= set(labels.names)
        if not (is_by_name and may_broadcast):
            return np.broadcast_to(read_given(table, labels, shape[-2], argument)[0], shape).copy()
        table = table.rename(index=str).reindex(list(labels.names))
    try:
        values: np.ndarray = np.ma.filled(np.ma.array(table, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{argument} must hold numbers, in the shape {shape}") from None
    if shape[-1] == 1 and values.shape == shape[:-1]:
        values = values[..., None]
    pairs = zip(values.shape[::-1], shape[::-1], strict=False)
    does_broadcast = values.ndim <= len(shape) and all(own in (1, size) for own, size in pairs)
    if not does_broadcast or (not may_broadcast and values.size != np.prod(shape)):
        raise ValueError(f"{argument} has the shape {values.shape}, but the forecast has {shape}")
    return np.broadcast_to(values, shape).copy()
