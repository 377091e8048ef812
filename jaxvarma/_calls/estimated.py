"""What `Fit` and `Fits` both say about their estimates."""

from functools import cached_property
from typing import Any

import numpy as np

from .._estimation.estimating import Estimates
from .._estimation.status import Status
from .._model.model import Model

CRITERIA = ("aic", "aicc", "bic", "hqic")


def frozen(array: np.ndarray) -> np.ndarray:
    """Return a view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


class Estimated:
    """Read-only figures, as scalars on a `Fit` and with a leading member axis on `Fits`."""

    _model: Model
    _estimates: Estimates

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable")

    def _present(self, values: np.ndarray) -> Any:
        """Return an array that leads with the member in the form that users get."""
        return frozen(values)

    def _blocks(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return {key: self._present(v) for key, v in self._model.structure.split(x).items()}

    @cached_property
    def _errors(self) -> np.ndarray:
        cov, free = self._estimates.cov, self._model.free
        errors = np.zeros_like(self._estimates.x)
        errors[:, free] = np.sqrt(np.diagonal(cov, axis1=1, axis2=2)) if cov.size else np.nan
        return errors

    @property
    def coef(self) -> dict[str, np.ndarray]:
        """The estimates, under those of the keys `phi`, `theta`, `seasonal_phi`, `seasonal_theta`,
        `mu`, `beta` and `sigma` that the model has.

        The first four are `(lags, m, m)`, `mu` is `(m,)`, `beta` is `(m, regressors)`, and `sigma`
        is `(m, m)`.
        """
        return self._blocks(self._estimates.x)

    @property
    def stderr(self) -> dict[str, np.ndarray]:
        """Standard errors, shaped like `coef`: 0 for a fixed entry, NaN where there is none."""
        return self._blocks(self._errors)

    @property
    def gradient(self) -> dict[str, np.ndarray]:
        """The log-likelihood's slope in each free parameter, shaped like `coef`; 0 if fixed."""
        return self._blocks(self._estimates.gradient)

    @property
    def names(self) -> list[str]:
        """The labels of the free parameters, in the order of `cov_params`."""
        return [
            name for name, free in zip(self._model.names, self._model.free, strict=True) if free
        ]

    @property
    def cov_params(self) -> np.ndarray:
        """The `(k, k)` covariance of the free parameters; NaN where there is no standard error."""
        cov, size = self._estimates.cov, int(self._model.free.sum())
        return self._present(cov if cov.size else np.full((len(cov), size, size), np.nan))

    @property
    def corr_params(self) -> np.ndarray:
        """The `(k, k)` correlation of the free parameters."""
        errors = np.sqrt(np.diagonal(self.cov_params, axis1=-2, axis2=-1))
        return self.cov_params / errors[..., None] / errors[..., None, :]

    @property
    def loglike(self) -> Any:
        """The log-likelihood; with differencing, that of the differences."""
        return self._present(self._estimates.loglike)

    @property
    def nobs(self) -> Any:
        """The number of rows with an observation, less those that differencing uses up."""
        return self._present(self._estimates.nobs)

    def _criterion(self, name: str) -> Any:
        k, n = self._model.free.sum(), np.maximum(self._estimates.nobs, 2)
        spare = n * self._model.structure.m - k - 1.0
        penalties = {
            "aic": 2 * k,
            "aicc": np.where(spare > 0, 2 * k * (1 + (k + 1) / np.maximum(spare, 1)), np.inf),
            "bic": k * np.log(n),
            "hqic": 2 * k * np.log(np.log(n)),
        }
        return self._present(penalties[name] - 2 * self._estimates.loglike)

    @property
    def aic(self) -> Any:
        """`-2 loglike + 2 k`, for `k` free parameters, those of `sigma` included."""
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
        return self._present(self._estimates.status <= Status.NOT_IDENTIFIED)

    @property
    def message(self) -> Any:
        """What happened, and what to try if it was not an interior maximum."""
        return self._present(self._estimates.message)

    @property
    def iterations(self) -> Any:
        """The number of steps taken, over all starting points."""
        return self._present(self._estimates.iterations)

    @property
    def evaluations(self) -> Any:
        """How often the search computed the likelihood and its gradient, over all starts."""
        return self._present(self._estimates.evaluations)

    @property
    def starts(self) -> Any:
        """The number of starting points tried."""
        return self._present(self._estimates.starts)

    @property
    def starts_at_best(self) -> Any:
        """How many of them ended within 0.01 of the best log-likelihood."""
        return self._present(self._estimates.starts_at_best)
