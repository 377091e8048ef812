"""Figures of a fit. Importing this package imports matplotlib."""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ModuleNotFoundError("Plots need matplotlib: pip install matplotlib", name="matplotlib")
