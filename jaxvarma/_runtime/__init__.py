"""Compiling numerical kernels, keeping them on disk, and running them over many jobs."""

from . import disk_cache as disk_cache

__all__ = ["sources"]
