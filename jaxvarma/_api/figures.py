"""What `Fit` and `Fits` both say about their estimates; and `News`, which `Fit.news` returns."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from .._core.params import Params, checked_count
from .._data.labels import DataFrame
from .._families import delta
from .._families.delta import frozen
from .._families.encoding import Content
from .._families.results import Estimated, PanelResults, Results
from .._optimize.status import Status
from .._saving import pickles
from .alerts import warn_about_saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 10


def free_names(results: Estimated) -> list[str]:
    """Return the labels of the free parameters."""
    return list(compress(results.model.names, results.model.free))


class Figures:
    """Read-only figures, as scalars on a `Fit` and with a leading member axis on `Fits`."""

    _results: Results | PanelResults

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable")

    def __getstate__(self) -> Content:
        return pickles.pickled(self._results)

    def __setstate__(self, state: Content) -> None:
        current = state if "content" in state else pickles.migrated(state)
        vars(self)["_results"] = pickles.unpickled(current)
        warn_about_saved(self._results)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def _present(self, values: np.ndarray) -> Any:
        """Return an array that leads with the member in the form that users get."""
        return frozen(values)

    @property
    def _parts(self) -> list[Any]:
        """The results that hold the members, in order."""
        results = self._results
        return results.parts if isinstance(results, PanelResults) else [results]

    def _joined(self, figure: Callable[[Estimated], np.ndarray]) -> Any:
        return self._present(np.concatenate([figure(part) for part in self._parts]))

    def _field(self, name: str) -> Any:
        return self._joined(lambda part: getattr(part.estimates, name))

    def _blocks(self, vector: Callable[[Estimated], np.ndarray]) -> dict[str, np.ndarray]:
        each = [part.model.coefficients(vector(part)) for part in self._parts]
        blocks = self._results.stacked(each) if isinstance(self._results, PanelResults) else each[0]
        return {key: self._present(block) for key, block in blocks.items()}

    @property
    def coef(self) -> dict[str, np.ndarray]:
        """The estimates, under those of the keys `phi`, `theta`, `seasonal_phi`, `seasonal_theta`,
        `mu`, `beta`, `sigma`, `df`, `arch` and `garch` that the model has. A second season has
        `seasonal2_phi` and `seasonal2_theta`, and so on.

        The lag polynomials are `(lags, m, m)`, `beta` is `(m, regressors)`, `sigma` is `(m, m)`,
        `df` is a number, and the others are `(m,)`.
        """
        return self._blocks(lambda part: part.estimates.x)

    @property
    def params(self) -> Params:
        """The model of the differences, less any regression, with seasonal factors multiplied
        out: what the transformable functions take. That of `Fits` is ready for `jax.vmap`.
        """
        if not isinstance(results := self._results, PanelResults):
            return results.structure.params(results.reduced)
        each = [part.structure.params(part.estimates.reduced)._asdict() for part in results.parts]
        return Params(**cast(Any, results.stacked(each)))

    @property
    def stderr(self) -> dict[str, np.ndarray]:
        """Standard errors, shaped like `coef`: 0 for a fixed entry, NaN where there is none."""
        return self._blocks(delta.standard_errors)

    @property
    def gradient(self) -> dict[str, np.ndarray]:
        """The log-likelihood's gradient, shaped like `coef`; 0 for a fixed entry."""
        return self._blocks(lambda part: part.estimates.gradient)

    @property
    def names(self) -> list[str]:
        """The labels of the free parameters, in the order of `cov_params`."""
        return list(dict.fromkeys(name for part in self._parts for name in free_names(part)))

    @property
    def cov_params(self) -> np.ndarray:
        """The `(k, k)` covariance of the free parameters; NaN where there is no standard error."""
        places, blocks = {name: k for k, name in enumerate(self.names)}, []
        for part in self._parts:
            own = np.array([places[name] for name in free_names(part)], int)
            blocks.append(np.full((len(part.estimates.x), len(places), len(places)), np.nan))
            blocks[-1][:, own[:, None], own] = delta.covariance(part)
        return self._present(np.concatenate(blocks))

    @property
    def corr_params(self) -> np.ndarray:
        """The `(k, k)` correlation of the free parameters."""
        errors = np.sqrt(np.diagonal(self.cov_params, axis1=-2, axis2=-1))
        return self.cov_params / errors[..., None] / errors[..., None, :]

    @property
    def loglike(self) -> Any:
        """The log-likelihood, with no penalty; with differencing, that of the differences."""
        return self._field("loglike")

    @property
    def nobs(self) -> Any:
        """The number of rows with an observation, less those that differencing uses up."""
        return self._field("nobs")

    def _criterion(self, name: str) -> Any:
        return self._joined(lambda part: delta.criterion(part, name))

    @property
    def aic(self) -> Any:
        """`-2 loglike + 2 k`, for `k` free parameters, those of `sigma` included.

        With `shrink`, `k` is their effective number.
        """
        return self._criterion("aic")

    @property
    def aicc(self) -> Any:
        """`aic + 2 k (k + 1) / (m nobs - k - 1)`."""
        return self._criterion("aicc")

    @property
    def bic(self) -> Any:
        """`-2 loglike + k log(nobs)`."""
        return self._criterion("bic")

    @property
    def hqic(self) -> Any:
        """`-2 loglike + 2 k log(log(nobs))`."""
        return self._criterion("hqic")

    @property
    def converged(self) -> Any:
        """Whether the status is `CONVERGED`, `BOUNDARY` or `NOT_IDENTIFIED`."""
        return self._joined(lambda part: part.estimates.status <= Status.NOT_IDENTIFIED)

    @property
    def degenerate(self) -> Any:
        """Whether the maximum is an accident of the sample, so that forecasts are unreliable."""
        return self._field("degenerate")

    @property
    def df(self) -> Any:
        """The degrees of freedom of t shocks; infinite for normal ones."""
        return self._joined(lambda part: part.structure.df(part.estimates.reduced))

    @property
    def shrink(self) -> dict[str, Any] | None:
        """The prior's standard deviations at lag 1, under `own`, `cross`, `own_ma` and `cross_ma`;
        or `None` without `shrink`.
        """
        if not (groups := max(part.model.groups for part in self._parts)):
            return None
        none = np.full((1, len(groups)), np.nan)
        scales = np.concatenate(
            [p.estimates.shrink if p.model.groups else none for p in self._parts]
        )
        return dict(zip(groups, map(self._present, scales.T), strict=True))

    @property
    def message(self) -> Any:
        """What happened, and what to try if it was not an interior maximum."""
        return self._field("message")

    @property
    def iterations(self) -> Any:
        """The number of steps taken, over all starting points."""
        return self._field("iterations")

    @property
    def evaluations(self) -> Any:
        """How often the search computed the likelihood and its gradient, over all starts."""
        return self._field("evaluations")

    @property
    def starts(self) -> Any:
        """The number of starting points tried."""
        return self._field("starts")

    @property
    def starts_at_best(self) -> Any:
        """How many of them ended within 0.01 of the best log-likelihood."""
        return self._field("starts_at_best")


@dataclass(frozen=True, eq=False, repr=False)
class News:
    """The estimate of `series` at `time`, `before` and `after` some rows, and what moved it.

    `table` has a row for each new or revised cell: its `time` and `series`, what was `observed`,
    what was `expected` (if it is `revised`, the earlier figure), its `weight`, and its `impact`,
    which is `weight * (observed - expected)`. The impacts add up to `after - before`.
    """

    series: str
    time: Hashable
    before: float
    after: float
    table: DataFrame

    @property
    def _heading(self) -> str:
        time = str(self.time).removesuffix(" 00:00:00")
        return f"{self.series} at {time}: from {self.before:.4g} to {self.after:.4g}"

    def __repr__(self) -> str:
        if self.table.empty:
            return f"{self._heading}. No cell is new or revised."
        largest = self.table.sort_values("impact", key=abs, ascending=False)[:_SHOWN]
        rest = len(self.table) - len(largest)
        lines = [self._heading, largest.to_string(index=False, float_format="{:.4g}".format)]
        return "\n".join(lines + [f"and {rest} smaller impacts in .table"] * (rest > 0))

    def plot(self, most: int = 15) -> "Figure":
        """Return a matplotlib figure of the steps from `before` to `after`, largest first.

        Args:
            most: How many cells get a bar of their own. The others share one.

        Example:
            `fit.news(may, "gdp", "2024Q2").plot()`
        """
        from .._reports.plots.forecasts import plot_news

        return plot_news(self._heading, self.before, self.table, checked_count("most", most, 1))
