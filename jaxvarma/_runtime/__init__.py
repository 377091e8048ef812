"""Compiling numerical kernels, keeping them on disk, and running them over many jobs."""
