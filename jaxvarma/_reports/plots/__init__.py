"""Figures of a fit. Importing this package imports matplotlib."""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ModuleNotFoundError("Plots need matplotlib: pip install matplotlib", name="matplotlib")

from .backtest import plot_backtest, plot_calibration
from .canvas import check_format
from .components import plot_components
from .diagnostics import plot_diagnostics
from .forecast import Fan, plot_forecast
from .history import plot_historical_decomposition
from .responses import plot_impulse_response, plot_variance_decomposition

__all__ = [
    "Fan",
    "check_format",
    "plot_backtest",
    "plot_calibration",
    "plot_components",
    "plot_diagnostics",
    "plot_forecast",
    "plot_historical_decomposition",
    "plot_impulse_response",
    "plot_variance_decomposition",
]
