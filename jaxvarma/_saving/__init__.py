"""Fits in a versioned JSON file. The format is described in docs/saving.md."""

from .file import load, save

__all__ = ["load", "save"]
