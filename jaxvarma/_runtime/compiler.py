"""Turn a kernel, written for one job, into a program that runs a slab of jobs.

A program takes one float64 matrix, a job a row, and returns another. One buffer each way keeps the
cost of a call low, and makes programs easy to shard and to store.
"""

import contextlib
import enum
import functools
import gc
import math
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Compiled, Wrapped

from .batches import Batch, as_one_function, repeated

Shapes = tuple[tuple[int, ...], ...]
Flat = TypeVar("Flat", np.ndarray, Array)
LARGEST_FUSED = 12  # rows of a matrix
# Operations that call XLA's runtime, which a program emitted as one function cannot reach. Custom
# calls include all of LAPACK, and callbacks to Python.
_NEEDS_RUNTIME = re.compile(r"hlo\.(custom_call|sort|top_k|fft)\b")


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


class OptimizationLevel(enum.Enum):
    """How to trade time to compile against time to run, on a CPU."""

    NONE = "no compilation: the kernel is called with NumPy arrays"
    QUICK = "no optimisation: for little work"
    FUSED = "one optimised function: for small matrices, where calls cost more than arithmetic"
    LANES = "one optimised function that runs jobs side by side: for small matrices and many jobs"
    LIBRARY = "separate operations and library calls: for large matrices"


class CompilationKey(NamedTuple):
    """All that a program depends on. The kernel is called as `kernel(setting, *arrays)`."""

    kernel: Callable[..., tuple[Array, ...]]
    setting: Hashable
    shapes: Shapes
    width: int  # jobs in a slab
    opt_level: OptimizationLevel
    vectorize: bool  # `vmap` over the devices, rather than a loop on one
    devices: tuple[jax.Device, ...]
    repeats: bool = False  # as in `Runner`


def unpack(flat: Flat, shapes: Shapes) -> list[Flat]:
    """Cut the last axis of `flat` into arrays of the given shapes."""
    arrays, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        arrays.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
        start = stop
    return arrays


@contextlib.contextmanager
def running_settings() -> Iterator[None]:
    """Hold, in this thread alone, the JAX settings that a compiled program needs."""
    with (
        jax.enable_x64(True),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
    ):
        yield


@contextlib.contextmanager
def own_settings(device: jax.Device | None = None) -> Iterator[None]:
    """Hold those, and the ones that the kernels need while they are traced for `device`."""
    with (
        running_settings(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.disable_jit(False),
        jax.default_matmul_precision(None),
        jax.threefry_partitionable(True),  # It changes the random numbers that a key gives.
        jax.default_device(device or devices(vectorize=False)[0]),
    ):
        yield


class Lowered(NamedTuple):
    """A traced program. `compile` does the rest of the work, without holding the interpreter."""

    compile: Callable[[], Compiled]
    shapes: Shapes  # of one job's results
    uses_lapack: bool


def lower(key: CompilationKey) -> Lowered:
    """Trace the kernel over a slab: `(width, 1 + inputs)` to `(width, outputs)`.

    Column 0 marks the live rows, which come first.
    """
    was_collecting = gc.isenabled()
    gc.disable()  # Tracing makes many objects and little garbage: looking for it only takes time.
    try:
        with own_settings(key.devices[0]):
            return _lower(key)
    finally:
        if was_collecting:
            gc.enable()


def _lower(key: CompilationKey) -> Lowered:
    shapes: list[tuple[int, ...]] = []

    def arguments(rows: list[Array]) -> list[Array]:
        return [rows[0][..., 0] > 0] * key.repeats + unpack(rows[0][..., 1:], key.shapes)

    def joined(results: Sequence[Array], axis: int) -> Array:
        flat = [a.astype(float).reshape(*a.shape[:axis], -1) for a in results[key.repeats :]]
        return jnp.concatenate(flat, axis)

    @jax.jit
    def once(*arrays: Array) -> tuple[Array, ...]:
        results = key.kernel(key.setting, *arrays[key.repeats :])
        shapes[:] = [result.shape for result in results[key.repeats :]]
        return results

    @jax.jit
    def job(row: Array) -> Array:
        arrays = arguments([row])
        carried = len(jax.eval_shape(once, *arrays))
        return joined(repeated(once, carried, *arrays) if key.repeats else once(*arrays), 0)

    def in_lanes(fuse: bool, slab: Array) -> Array:
        closed = jax.make_jaxpr(once)(*arguments([slab[0]]))
        batch = Batch(closed, [slab], [True], fuse, arguments, lambda found: [joined(found, 1)])
        return (batch.queued() if key.repeats else batch.mapped(_live(slab)))[0]

    columns = 1 + sum(map(math.prod, key.shapes))
    slab = jax.ShapeDtypeStruct((key.width, columns), np.float64)
    if key.vectorize:
        lowered = _over_devices(jax.vmap(job), key.devices).lower(slab)
        return Lowered(lowered.compile, tuple(shapes), False)

    @functools.partial(jax.jit, static_argnums=0)
    def in_turn(fuse: bool, slab: Array) -> Array:
        one = functools.partial(as_one_function, job, reads=1) if fuse else job

        def put(i: Array, results: Array) -> Array:
            return lax.dynamic_update_index_in_dim(results, one(slab[i]), i, 0)

        if key.opt_level is OptimizationLevel.LANES:
            return in_lanes(fuse, slab)
        if key.width == 1:
            return one(slab[0])[None]
        job.trace(slab[0])  # This fills in `shapes`.
        blank = jnp.zeros((key.width, sum(map(math.prod, shapes))))
        return lax.fori_loop(0, _live(slab), put, blank)

    on_cpu = key.devices[0].platform == "cpu"
    fuse = on_cpu and key.opt_level is not OptimizationLevel.LIBRARY
    lowered = in_turn.lower(fuse, slab)
    text = lowered.as_text()
    if fuse and _NEEDS_RUNTIME.search(text):
        lowered = in_turn.lower(False, slab)
    compile_it = functools.partial(lowered.compile, _options(key.opt_level) if on_cpu else {})
    return Lowered(compile_it, tuple(shapes), "@lapack_" in text or "@blas_" in text)


def _live(slab: Array) -> Array:
    return slab[:, 0].sum().astype(jnp.int32)


def _over_devices(function: Callable[[Array], Array], devices: tuple[jax.Device, ...]) -> Wrapped:
    """Give each device its own share of the rows, with no communication between them."""
    mesh = jax.sharding.Mesh(np.array(devices), ("jobs",))
    rows = jax.sharding.PartitionSpec("jobs")
    sharded = jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    return jax.jit(sharded, in_shardings=jax.sharding.NamedSharding(mesh, rows))


def _options(opt_level: OptimizationLevel) -> dict[str, Any]:
    """Return XLA's options for this one program, less any that this release does not know."""
    wanted: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_experimental_ynn_fusion_type": "",
        # On JAX 0.10, operations that this pass splits can go wrong while another job is running.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        "xla_backend_optimization_level": 0 if opt_level is OptimizationLevel.QUICK else 1,
    }
    if _are_known(*wanted.items()):
        return wanted
    return {name: value for name, value in wanted.items() if _are_known((name, value))}


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
