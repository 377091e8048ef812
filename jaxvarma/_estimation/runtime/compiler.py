"""Turn a kernel, written for one job, into a program that runs a slab of jobs.

A program takes one float64 matrix, a job a row, and returns another. One buffer each way keeps the
cost of a call low, and makes programs easy to shard and to store.
"""

import contextlib
import enum
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from . import disk_cache

Shapes = tuple[tuple[int, ...], ...]
LARGEST_FUSED = 12  # rows of a matrix


class Effort(enum.Enum):
    """How to trade time to compile against time to run, on a CPU."""

    QUICK = "no optimisation: for little work"
    FUSED = "one optimised function: for small matrices, where calls cost more than arithmetic"
    LIBRARY = "separate operations and library calls: for large matrices"


class Recipe(NamedTuple):
    """All that a program depends on. The kernel is called as `kernel(setting, *arrays)`."""

    kernel: Callable[..., tuple[Array, ...]]
    setting: Hashable
    shapes: Shapes
    width: int  # jobs in a slab
    effort: Effort
    vectorize: bool  # `vmap` over all local devices, rather than a loop on one


class Program(NamedTuple):
    """`run(slab)` maps `(width, 1 + inputs)` to `(width, outputs)`; column 0 marks live rows."""

    run: Callable[[np.ndarray], Array]
    shapes: Shapes


_programs: dict[Recipe, Future[Program]] = {}
_registry = threading.Lock()
_tracing = threading.Lock()


def program(recipe: Recipe) -> Program:
    """Return the program, from memory, from disk or newly compiled. Threads share one build."""
    with _registry:
        is_mine = recipe not in _programs
        future = _programs.setdefault(recipe, Future()) if is_mine else _programs[recipe]
    if is_mine:
        try:
            future.set_result(_load_or_build(recipe))
        except BaseException as error:
            del _programs[recipe]
            future.set_exception(error)
    return future.result()


def run(compiled: Program, slab: np.ndarray) -> np.ndarray:
    """Run a program, whatever checks the user's own JAX code has switched on."""
    with own_settings():
        return np.asarray(compiled.run(slab))


def prefetch(recipes: list[Recipe]) -> None:
    """Start building programs that will soon be needed, each in a thread of its own."""

    def build(recipe: Recipe) -> None:
        with contextlib.suppress(Exception):  # Whoever needs it will meet the error again.
            program(recipe)

    for recipe in recipes:
        if recipe not in _programs:
            threading.Thread(target=build, args=(recipe,), name="jaxvarma-compile").start()


def unpack(flat: Any, shapes: Shapes) -> list[Any]:
    """Cut the last axis of `flat` into arrays of the given shapes."""
    arrays, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        arrays.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
        start = stop
    return arrays


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Hold, in this thread alone, the JAX settings that the kernels are written for."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield


def _load_or_build(recipe: Recipe) -> Program:
    key = repr((recipe.kernel.__module__, recipe.kernel.__name__, *recipe[1:]))
    with own_settings():
        if not recipe.vectorize and (stored := disk_cache.load(key)):
            return Program(*stored)
        executable, shapes, uses_lapack = _build(recipe)
        if not recipe.vectorize:
            disk_cache.store(key, executable, uses_lapack, shapes)
    return Program(executable, shapes)


def _build(recipe: Recipe) -> tuple[Any, Shapes, bool]:
    shapes: list[tuple[int, ...]] = []

    @jax.jit
    def job(row: Array) -> Array:
        results = recipe.kernel(recipe.setting, *unpack(row[1:], recipe.shapes))
        shapes[:] = [result.shape for result in results]
        return jnp.concatenate([result.astype(row.dtype).ravel() for result in results])

    @jax.jit
    def in_turn(slab: Array) -> Array:
        if recipe.width == 1:
            return job(slab[0])[None]
        blank = jnp.zeros((recipe.width, jax.eval_shape(job, slab[0]).size))
        live = slab[:, 0].sum().astype(jnp.int32)
        return lax.fori_loop(0, live, lambda i, out: lax.dynamic_update_index_in_dim(
            out, job(slab[i]), i, 0), blank)  # fmt: skip

    def as_one_function(slab: Array) -> Array:
        # The mark that XLA itself puts on tiny loops: emit this call as a single native function.
        return set_xla_metadata(in_turn(slab), xla_cpu_small_call="true", inlineable="false")

    columns = 1 + sum(map(math.prod, recipe.shapes))
    slab = jax.ShapeDtypeStruct((recipe.width, columns), np.float64)
    if recipe.vectorize:
        return _over_devices(jax.vmap(job)).lower(slab).compile(), tuple(shapes), False
    on_cpu = jax.default_backend() == "cpu"
    with _tracing:  # Tracing holds the interpreter; in turn, the first can compile meanwhile.
        traced = in_turn.trace(slab)
        uses_lapack = _calls_lapack(traced.jaxpr)
        fuse = on_cpu and recipe.effort is not Effort.LIBRARY and not uses_lapack
        fuse = fuse and jax.__version_info__ < (0, 11)  # Later releases do it unasked.
        lowered = jax.jit(as_one_function).lower(slab) if fuse else traced.lower()
    return lowered.compile(_options(recipe.effort) if on_cpu else {}), tuple(shapes), uses_lapack


def _calls_lapack(item: Any) -> bool:
    """Search a jaxpr, and those inside it, for a factorisation that the library performs."""
    if isinstance(item, tuple):
        return any(map(_calls_lapack, item))
    return any(
        equation.primitive.name in ("cholesky", "lu", "triangular_solve")
        or _calls_lapack(tuple(equation.params.values()))
        for equation in getattr(item, "eqns", ())
    )


def _over_devices(function: Callable[[Array], Array]) -> Any:
    """Give each local device its own share of the rows, with no communication between them."""
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), ("jobs",))
    rows = jax.sharding.PartitionSpec("jobs")
    sharded = jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    return jax.jit(sharded, in_shardings=jax.sharding.NamedSharding(mesh, rows))


def _options(effort: Effort) -> dict[str, Any]:
    """Return XLA's options for this one program, less any that this release does not know."""
    wanted: dict[str, Any] = {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_backend_optimization_level": 0 if effort is Effort.QUICK else 1,
    }
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x).lower(np.float32(0)).compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
