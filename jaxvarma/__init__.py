"""The exact likelihood of vector ARMA models as a differentiable JAX function, and fitting."""

from ._core.ansley_kohn import constrain, unconstrain
from ._core.inference import forecast, impute, residuals
from ._core.likelihood import evaluate, loglike
from ._core.moments import autocovariance, impulse_response, simulate, variance_decomposition
from ._core.params import Fault, Params
from ._edges.reading import read_series
from ._version import __version__
