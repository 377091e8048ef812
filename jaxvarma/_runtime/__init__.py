"""Compiling, caching and running kernels; executors, progress bars and safe writing."""
