"""The cores and devices that this process may use."""

import jax


def devices(vectorize: bool) -> tuple[jax.Device, ...]:
    """Return where a program runs: on `jax.default_device`, if the user has set it.

    Otherwise a vectorized one takes every local device, and a loop over jobs takes the CPU, which
    runs its many small steps faster than an accelerator.
    """
    chosen = jax.default_device.value
    if chosen is not None and not isinstance(chosen, str):
        return (chosen,)
    if vectorize:
        return tuple(jax.local_devices(backend=chosen))
    try:
        return (jax.local_devices(backend=chosen or "cpu")[0],)
    except RuntimeError:
        if chosen:
            raise
        return (jax.local_devices()[0],)  # `JAX_PLATFORMS` leaves the CPU out.


def has_accelerator() -> bool:
    """Whether a vectorized program would run on something other than a CPU."""
    return devices(vectorize=True)[0].platform != "cpu"


def cores() -> int:
    """Return how many cores may be used, within a container's quota and `LOKY_MAX_CPU_COUNT`."""
    import joblib

    return joblib.cpu_count()
