"""Figures of a fit. Importing this package imports matplotlib."""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ModuleNotFoundError("Plots need matplotlib: pip install matplotlib", name="matplotlib")

from .analyses import (
    plot_components,
    plot_diagnostics,
    plot_historical_decomposition,
    plot_impulse_response,
    plot_variance_decomposition,
)
from .canvas import check_format
from .forecasts import Fan, plot_backtest, plot_calibration, plot_forecast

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
