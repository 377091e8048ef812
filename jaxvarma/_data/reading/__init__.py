"""Read series from files as people save them.

Data goes one way: bytes (`source`), text (`decoding`), rows of cells (`delimited`, `workbook`),
named columns (`table`), a plain table (`layouts`, `frequencies`), numbers and times (`numbers`,
`dates`, `timeline`), a frame (`series`).
"""

from .series import read_series, read_series_quietly

__all__ = ["read_series", "read_series_quietly"]
