"""Old names, until their importers use `dates`."""

from .dates import holds_dates, is_dated, is_positional, standard

__all__ = ["holds_dates", "is_dated", "is_positional", "standard"]
