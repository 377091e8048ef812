"""An old name, until its importer uses `dates`."""

from .dates import text_as_dates

__all__ = ["text_as_dates"]
