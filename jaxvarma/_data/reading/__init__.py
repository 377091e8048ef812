"""Read series from files as people save them.

Data goes one way: rows of cells (`source`), named columns (`table`), a plain table (`layouts`),
numbers (`numbers`) and times (`dates`, `time_numbers`), a frame (`series`).
"""

from .series import read_series, read_series_quietly

__all__ = ["read_series", "read_series_quietly"]
