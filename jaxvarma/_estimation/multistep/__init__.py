"""Regressions with ARIMA errors, one series at a time, in NumPy and with nothing to compile.

This is `method="multistep"`. Its cost does not grow with the length of a season. It also chooses
the transforms, calendar effects and outliers that the exact likelihood starts from.
"""
