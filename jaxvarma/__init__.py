"""The exact likelihood of vector ARMA models as a differentiable JAX function, and fitting."""

from ._analysis.varmax import from_statsmodels, to_statsmodels
from ._api.auto import auto
from ._api.auto_many import auto_many
from ._api.backtest import backtest
from ._api.fit import Fit
from ._api.fits import Fits, load
from ._api.fitting import fit, fit_many
from ._api.selection import select_indices, select_order
from ._api.testing import cointegration_test, identify, likelihood_ratio
from ._core.ansley_kohn import constrain, unconstrain
from ._core.data_summary import summarize
from ._core.inference import forecast, impute, pointwise, residuals
from ._core.likelihood import evaluate, loglike
from ._core.moments import autocovariance, impulse_response, variance_decomposition
from ._core.params import Fault, Params
from ._core.simulation import simulate
from ._data.reading.series import read_series
from ._data.tables import combine
from ._model.forms.custom import Custom
from ._model.forms.echelon import Echelon
from ._model.forms.error_correction import ErrorCorrection
from ._model.forms.factors import Factors
from ._optimize.estimate import estimate
from ._optimize.status import FitWarning, Status
from ._prep.calendar import Calendar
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
    "estimate",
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
    "pointwise",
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
