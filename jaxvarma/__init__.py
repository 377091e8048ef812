"""The exact likelihood of vector ARMA models as a differentiable JAX function, and fitting."""

from . import _runtime  # noqa: F401 (first, to note the source files before any is imported)
from ._analysis.varmax import from_statsmodels, to_statsmodels
from ._calls.backtesting import backtest
from ._calls.choosing.auto import auto
from ._calls.choosing.auto_many import auto_many
from ._calls.choosing.indices import select_indices
from ._calls.choosing.selection import select_order
from ._calls.comparing import likelihood_ratio
from ._calls.describing import cointegration_test, identify
from ._calls.fit import Fit
from ._calls.fits import Fits
from ._calls.fitting import fit
from ._calls.fitting_many import fit_many
from ._calls.loading import load
from ._core.ansley_kohn import constrain, unconstrain
from ._core.data_summary import summarize
from ._core.inference import forecast, impute, residuals
from ._core.likelihood import evaluate, loglike
from ._core.moments import autocovariance, impulse_response, simulate, variance_decomposition
from ._core.params import Fault, Params
from ._data.reading import read_series
from ._data.steps.calendar import Calendar
from ._data.tables import combine
from ._estimation.status import FitWarning, Status
from ._model.forms.custom import Custom
from ._model.forms.echelon import Echelon
from ._model.forms.error_correction import ErrorCorrection
from ._model.forms.factors import Factors
from ._version import __version__

__all__ = [
    "Calendar",
    "Custom",
    "Echelon",
    "ErrorCorrection",
    "Factors",
    "Fault",
    "Fit",
    "FitWarning",
    "Fits",
    "Params",
    "Status",
    "__version__",
    "auto",
    "auto_many",
    "autocovariance",
    "backtest",
    "cointegration_test",
    "combine",
    "constrain",
    "evaluate",
    "fit",
    "fit_many",
    "forecast",
    "from_statsmodels",
    "identify",
    "impulse_response",
    "impute",
    "likelihood_ratio",
    "load",
    "loglike",
    "read_series",
    "residuals",
    "select_indices",
    "select_order",
    "simulate",
    "summarize",
    "to_statsmodels",
    "unconstrain",
    "variance_decomposition",
]
