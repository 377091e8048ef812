"""Fits in a versioned JSON file. The format is described in docs/saving.md."""

from .file import derived, load, save

__all__ = ["derived", "load", "save"]
