"""Compiling numerical kernels, keeping them on disk, and running them over many jobs."""

from . import sources

__all__ = ["sources"]
