"""A batch of any size in lanes, and how a user's own `vmap` gets there.

`batchable` wraps a function in a primitive. Its rule for `vmap` only notes the batch, and merges
nested ones. Its derivatives and their transposes are the same primitive on another function, so
the transformations may come in any order. Lanes are chosen when the program is lowered, by which
time the whole batch and the device are known.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from .lanes import LANES, Values, chosen, in_lanes, into_lanes, is_native, out_of_lanes

_take = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_put = partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)


def as_one_function(function: Callable[..., Any], *arrays: Any) -> Any:
    """Call `function` with the mark that XLA itself puts on tiny loops, on a CPU.

    XLA then emits it as one native function. Releases after 0.10 do that unasked.
    """
    result = jax.jit(function)(*arrays)
    if jax.__version_info__ >= (0, 11):
        return result
    from jax.experimental.xla_metadata import set_xla_metadata

    mark = partial(set_xla_metadata, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.map(mark, result)


def mapped(closed: ClosedJaxpr, arrays: Values, varies: Sequence[bool], count: Any) -> Values:
    """Evaluate a jaxpr for the first `count` members of the `arrays` that vary, a group at a time.

    There must be at least `LANES` members. The last group may overlap the one before.
    """
    size = len(arrays[[*varies].index(True)])

    def group(i: Array, results: Values) -> Values:
        first = jnp.minimum(i * LANES, size - LANES)
        found = in_lanes(closed, _group(arrays, varies, first))
        return [_put(a, out_of_lanes(b), first, 0) for a, b in zip(results, found, strict=True)]

    blank = [jnp.zeros((size, *v.shape), v.dtype) for v in closed.out_avals]
    return lax.fori_loop(0, (count + LANES - 1) // LANES, group, blank)


def _group(arrays: Values, varies: Sequence[bool], first: Any) -> Values:
    pairs = zip(arrays, varies, strict=True)
    return [into_lanes(_take(a, first, LANES)) if own else a for a, own in pairs]


def queued(closed: ClosedJaxpr, arrays: Values, varies: Sequence[bool]) -> Values:
    """Repeat a step for each member, as `repeated` does. A finished lane takes the next member.

    The arrays of the state must vary. The slowest search of a group takes several times the mean,
    so without a queue most lanes would stand idle.
    """
    size, carried = len(arrays[0]), len(closed.out_avals)
    State = tuple[Array, Array, Values, Values]  # each lane's member; the next; lanes; results

    def is_free(state: State) -> Array:
        return ~state[2][0][:, 0] & (state[0] < size)

    def refill(state: State) -> State:
        jobs, job, lanes, results = state
        lane = is_free(state).argmax().astype(jobs.dtype)
        pairs = zip(results, lanes, strict=False)
        results = [_put(a, out_of_lanes(_take(b, lane, 1, -2)), jobs[lane] + 1, 0) for a, b in pairs]
        job = lax.while_loop(lambda j: (j < size) & ~arrays[0][j], lambda j: j + 1, job)
        lanes = [
            _put(old, into_lanes(_take(new, job, 1)), lane, -2) if own else old
            for old, new, own in zip(lanes, arrays, varies, strict=True)
        ]
        lanes[0] = _put(lanes[0], (job < size).reshape(1, 1), lane, 0)
        return _put(jobs, job[None], lane, 0), job + 1, lanes, results

    def refilled(state: State) -> State:
        return lax.while_loop(lambda state: is_free(state).any(), refill, state)

    def step(state: State) -> State:
        jobs, job, lanes, results = state
        moved = chosen(lanes[0], in_lanes(closed, lanes), lanes[:carried])
        return refilled((jobs, job, [*moved, *lanes[carried:]], results))

    # Every lane starts as if it had finished member -1, whose results go in a spare row.
    lanes = [jnp.zeros((LANES, 1), bool), *_group(arrays, varies, 0)[1:]]
    results = [jnp.concatenate([a[:1], a]) for a in arrays[:carried]]
    first = refilled((jnp.full(LANES, -1, np.int32), jnp.int32(0), lanes, results))
    return [a[1:] for a in lax.while_loop(lambda s: s[2][0].any(), step, first)[3]]


def repeated(step: Callable[..., Any], carried: int, *arrays: Any) -> Values:
    """Replace the first `carried` arrays by `step(*arrays)`, for as long as the first is true."""
    state, others = list(arrays[:carried]), arrays[carried:]
    return lax.while_loop(lambda state: state[0], lambda s: list(step(*s, *others)), state)


@dataclass(frozen=True, eq=False)
class _Work:
    """A function of one member's arrays. It is first told whether it runs in lanes."""

    function: Callable[..., Sequence[Array]]
    results: Sequence[Any]  # their shapes and types
    inputs: int  # how many of the arrays are not tangents or cotangents
    is_step: bool  # whether it is `repeated`
    x64: bool  # Lowering may come after the user's own setting has ended.

    def once(self, is_in_lanes: bool, *arrays: Any) -> Values:
        with jax.enable_x64(self.x64):
            return list(self.function(is_in_lanes, *arrays))

    def plain(self, *arrays: Any) -> Values:
        once = partial(self.once, False)
        return repeated(once, len(self.results), *arrays) if self.is_step else once(*arrays)


def batchable(function: Callable[..., Any], arguments: Any, like: Any, is_step=False) -> Any:
    """Return `function(is_in_lanes, *arguments)`, which is shaped `like` this pytree.

    With `is_step` it is `repeated` on its first argument, and has no derivative.
    """
    (arrays, given), (results, found) = jax.tree.flatten(arguments), jax.tree.flatten(like)

    def flat(is_in_lanes: bool, *arrays: Array) -> Values:
        return jax.tree.leaves(function(is_in_lanes, *given.unflatten(arrays)))

    types = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in results]
    work = _Work(flat, types, len(arrays), is_step, jax.enable_x64.value)
    return found.unflatten(_batch.bind(*arrays, work=work, varies=(False,) * len(arrays)))


def may_use_lanes(arguments: Any) -> bool:
    """Whether these are for one CPU. Sharded arrays and accelerators are left to `jax.vmap`."""
    types = [jax.typeof(a) for a in jax.tree.leaves(arguments)]
    is_static = all(isinstance(n, int) for t in types for n in t.shape)
    meshes = [jax.sharding.get_abstract_mesh(), *(t.sharding.mesh for t in types)]
    return is_static and all(mesh.empty for mesh in meshes) and jax.default_backend() == "cpu"


def _size(arrays: Sequence[Any], varies: Sequence[bool]) -> tuple[Any, ...]:
    """Return the shape of the batch, which is empty if there is none."""
    return next((a.shape[:1] for a, own in zip(arrays, varies, strict=True) if own), ())


def _by_vmap(*arrays: Array, work: _Work, varies: tuple[bool, ...]) -> Values:
    axes = [0 if own else None for own in varies]
    return (jax.vmap(work.plain, axes) if any(varies) else work.plain)(*arrays)


def _on_cpu(*arrays: Array, work: _Work, varies: tuple[bool, ...]) -> Values:
    (size,) = _size(arrays, varies) or (1,)
    # The directions of one Hessian would not repay the time that their lanes take to compile.
    is_many = isinstance(size, int) and size >= LANES and any(varies[: work.inputs])
    if not (is_many or (work.is_step and isinstance(size, int) and size)):
        return _by_vmap(*arrays, work=work, varies=varies)
    pairs = zip(arrays, varies, strict=True)
    types = [jax.ShapeDtypeStruct(a.shape[own:], a.dtype) for a, own in pairs]
    closed = jax.make_jaxpr(partial(work.once, is_many))(*types)

    def run(*arrays: Array) -> Values:
        if not work.is_step:
            return mapped(closed, [*arrays], varies, size)
        if is_many:
            return queued(closed, [*arrays], varies)
        if not any(varies):
            return work.plain(*arrays)

        def one(i: Array) -> Values:
            return work.plain(*(a[i] if own else a for a, own in zip(arrays, varies, strict=True)))

        return lax.map(one, jnp.arange(size))

    with jax.numpy_rank_promotion("allow"), jax.enable_x64(work.x64):
        return as_one_function(run, *arrays) if is_native(closed) else run(*arrays)


def _types(*arrays: Any, work: _Work, varies: tuple[bool, ...]) -> Values:
    return [jax.core.ShapedArray(_size(arrays, varies) + t.shape, t.dtype) for t in work.results]


def _batched(arrays: Any, axes: Any, *, work: _Work, varies: tuple[bool, ...]) -> tuple:
    """Merge a new batch with the one that there is. A step's whole state varies."""
    pairs = zip(arrays, axes, strict=True)
    arrays = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    is_new = [axis is not None for axis in axes]
    parts = [*zip(arrays, is_new, varies, strict=True)]
    sizes = _size(arrays, is_new) + next((a.shape[new:][:1] for a, new, old in parts if old), ())
    merged, carried = [], work.is_step * len(work.results)
    varies = tuple(new or old or i < carried for i, (_, new, old) in enumerate(parts))
    for (a, new, old), own in zip(parts, varies, strict=True):
        shape, kept = a.shape[new + old :], [0] * new + [1] * old
        if own:
            a = lax.broadcast_in_dim(a, sizes + shape, [*kept, *range(len(sizes), len(sizes + shape))])
        merged.append(a.reshape(np.prod(sizes), *shape) if own else a)
    found = _batch.bind(*merged, work=work, varies=varies)
    return [a.reshape(sizes + a.shape[1:]) for a in found], [0] * len(found)


def _of_some(work: _Work, is_in_lanes: bool, arrays: Any, some: list[int]) -> Callable:
    """Return the work as a function of `some` of its arrays."""

    def call(*given: Array) -> Values:
        own = dict(enumerate(arrays)) | dict(zip(some, given, strict=True))
        return work.once(is_in_lanes, *own.values())

    return call


def _jvp(arrays: Any, tangents: Any, *, work: _Work, varies: tuple[bool, ...]) -> tuple:
    moving = [i for i, t in enumerate(tangents) if type(t) is not ad.Zero]
    floats = [i for i, t in enumerate(work.results) if jnp.issubdtype(t.dtype, jnp.inexact)]

    def derivative(is_in_lanes: bool, *both: Array) -> Values:
        at, along = both[: len(varies)], both[len(varies) :]
        call = _of_some(work, is_in_lanes, at, moving)
        found = jax.jvp(call, tuple(at[i] for i in moving), along)[1]
        return [found[i] for i in floats]

    linear = replace(work, function=derivative, results=[work.results[i] for i in floats])
    own = (*varies, *(varies[i] for i in moving))
    changes = iter(_batch.bind(*arrays, *(tangents[i] for i in moving), work=linear, varies=own))
    found = _batch.bind(*arrays, work=work, varies=varies)
    zeros = [ad.Zero(jax.typeof(a).to_tangent_aval()) for a in found]
    return found, [next(changes) if i in floats else zero for i, zero in enumerate(zeros)]


def _transposed(cotangents: Any, *arrays: Any, work: _Work, varies: tuple[bool, ...]) -> Values:
    """The work is linear in the undefined arrays, so its derivative at zero is the work itself."""
    linear = [i for i, a in enumerate(arrays) if ad.is_undefined_primal(a)]
    known = [i for i in range(len(arrays)) if i not in linear]
    used = [i for i, c in enumerate(cotangents) if type(c) is not ad.Zero]
    if not used:
        return [None] * len(arrays)
    types = [(arrays[i].aval.shape[varies[i] :], arrays[i].aval.dtype) for i in linear]

    def pulled(is_in_lanes: bool, *both: Array) -> Values:
        given = dict(zip(known, both, strict=False))
        call = _of_some(work, is_in_lanes, map(given.get, range(len(varies))), linear)
        pull = jax.vjp(lambda *a: [*map(call(*a).__getitem__, used)], *(jnp.zeros(*t) for t in types))
        return list(pull[1](list(both[len(known) :])))

    adjoint = replace(work, function=pulled, results=[jax.ShapeDtypeStruct(*t) for t in types])
    own = (*(varies[i] for i in known), *[any(varies)] * len(used))
    operands = *(arrays[i] for i in known), *(cotangents[i] for i in used)
    found = dict(zip(linear, _batch.bind(*operands, work=adjoint, varies=own), strict=True))
    found |= {i: found[i].sum(axis=0) for i in linear if any(own) and not varies[i]}
    return [found.get(i) for i in range(len(arrays))]


_batch = Primitive("jaxvarma_batch")
_batch.multiple_results = True
_batch.def_impl(_by_vmap)
_batch.def_abstract_eval(_types)
batching.primitive_batchers[_batch] = _batched
ad.primitive_jvps[_batch] = _jvp
ad.primitive_transposes[_batch] = _transposed
mlir.register_lowering(_batch, mlir.lower_fun(_by_vmap))
mlir.register_lowering(_batch, mlir.lower_fun(_on_cpu), platform="cpu")
