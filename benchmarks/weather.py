"""Day-ahead forecasts of Victoria's hourly electricity demand, given the temperature that came."""

import warnings

import jaxvarma as jv

from . import common

scoring = common.shared_module("weather/score.py")
warnings.simplefilter("ignore", jv.FitWarning)
error, coverage = scoring.score()
common.header("mean absolute error", "coverage of 80% intervals")
common.row(f"{error:.2f}%", f"{coverage:.0%}")
