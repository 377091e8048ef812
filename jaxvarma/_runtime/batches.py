"""A batch of any size in lanes, and how a user's own `vmap` gets there.

`batchable` wraps a function in a primitive. Its rule for `vmap` only notes the batch, and merges
nested ones. Its derivatives and their transposes are the same primitive on another function, so
the transformations may come in any order. Lanes are chosen when the program is lowered, by which
time the whole batch and the device are known.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from .lanes import LANES, Values, chosen, in_lanes, inline, into_lanes, is_native, out_of_lanes

_take = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_put = partial(lax.dynamic_update_slice_in_dim, allow_negative_indices=False)


def as_one_function(function: Callable[..., Any], *arguments: Any, reads: int = 0) -> Any:
    """Call `function` with the mark that XLA itself puts on tiny loops, on a CPU.

    XLA then emits it as one native function. Releases after 0.10 do that unasked. XLA aborts if it
    leaves an argument unread, so each is read here, but for the first few that it surely `reads`.
    """
    if jax.__version_info__ >= (0, 11):
        return jax.jit(function)(*arguments)
    from jax.experimental.xla_metadata import set_xla_metadata

    (arrays, tree), sure = jax.tree.flatten(arguments), len(jax.tree.leaves(arguments[:reads]))

    @jax.jit
    def reading_all(given: dict[int, Array]) -> Any:
        own = [given[i] if a.size else jnp.zeros(a.shape, a.dtype) for i, a in enumerate(arrays)]
        read = [a[(0,) * a.ndim] == a.dtype.type(0) for i, a in given.items() if i >= sure]
        return function(*jax.tree.unflatten(tree, own)), read

    mark = partial(set_xla_metadata, xla_cpu_small_call="true", inlineable="false")
    given = {i: a for i, a in enumerate(arrays) if a.size}
    # XLA would move a constant argument inside, and so leave it unread.
    return jax.tree.map(mark, reading_all(lax.optimization_barrier(given)))[0]


class Batch(NamedTuple):
    """The members of `arrays`, on the first axis of those that vary. There are `LANES` or more.

    `unpack` makes a jaxpr's arguments from a few of them, and `pack` stores its results, so that
    nothing is spent on the members that do not run.
    """

    closed: ClosedJaxpr
    arrays: Sequence[Array]
    varies: Sequence[bool]
    fuses: bool
    unpack: Callable[[Values], Values] = list
    pack: Callable[[Values], Values] = list

    @property
    def size(self) -> int:
        return _size(self.arrays, self.varies)[0]

    def call(self, function: Callable[..., Any], *arguments: Any, reads: int = 0) -> Any:
        """Call the body of a loop, as one function if it `fuses`.

        The loop stays outside, since LLVM's time grows with the square of the code in one.
        """
        fused = partial(as_one_function, function, reads=reads)
        return (fused if self.fuses else function)(*arguments)

    def load(self, first: Any, count: int) -> Values:
        """Return the arguments of some members, in lanes."""
        pairs = zip(self.arrays, self.varies, strict=True)
        found = self.unpack([_take(a, first, count) if own else a for a, own in pairs])
        kinds = zip(found, self.closed.in_avals, strict=True)
        return [into_lanes(a) if np.ndim(a) > kind.ndim else a for a, kind in kinds]

    def blank(self, size: int) -> Values:
        """Return room for the results of so many members."""
        one = self.pack([jnp.zeros((1, *v.shape), v.dtype) for v in self.closed.out_avals])
        return [jnp.zeros((size, *a.shape[1:]), a.dtype) for a in one]

    def stored(self, results: Values, found: Values, first: Array) -> Values:
        """Return the `results` with those `found` in lanes, from the member `first` on."""
        pairs = zip(results, self.pack([*map(out_of_lanes, found)]), strict=True)
        return [_put(old, new, first, 0) for old, new in pairs]

    def mapped(self, count: Any) -> Values:
        """Run the first `count` members, a group at a time. The last may overlap the one before."""

        def run(first: Array, *arrays: Array) -> Values:
            return in_lanes(self.closed, self._replace(arrays=arrays).load(first, LANES))

        def group(i: Array, results: Values) -> Values:
            first = jnp.minimum(i * LANES, self.size - LANES)
            return self.stored(results, self.call(run, first, *self.arrays), first)

        return lax.fori_loop(0, (count + LANES - 1) // LANES, group, self.blank(self.size))

    def queued(self) -> Values:
        """Run each member as `repeated` does, but give zeros for one that takes no step.

        The slowest search of a group takes several times the mean, so a lane that has finished
        takes the next member. The state must vary. The results have a spare row at the end.
        """
        size, carried = self.size, len(self.closed.out_avals)
        loaded = self.load(0, LANES)
        own = [i for i, v in enumerate(self.closed.in_avals) if np.ndim(loaded[i]) > v.ndim]
        own = [i for i in own if loaded[i].size or i < carried]

        def refill(batch: Batch, queue: _Queue) -> _Queue:
            lane = queue.is_free.argmax().astype(np.int32)
            found = [_take(a, lane, 1, -2) for a in queue.lanes[:carried]]
            job = lax.while_loop(
                lambda job: (job < size) & ~batch.load(job, 1)[0].any(), lambda j: j + 1, queue.next
            )
            new = batch.load(job, 1)
            new[0] &= job < size
            is_this = jnp.arange(LANES, dtype=np.int32) == lane
            return _Queue(
                is_free=queue.is_free & ~is_this,
                jobs=jnp.where(is_this, job, queue.jobs),
                next=job + 1,
                lanes=[_put(a, new[i], lane, -2) for i, a in zip(own, queue.lanes, strict=True)],
                results=batch.stored(queue.results, found, queue.jobs[lane]),
            )

        def refilled(queue: _Queue, *arrays: Array) -> _Queue:
            one = partial(refill, self._replace(arrays=arrays))
            return lax.while_loop(lambda queue: queue.is_free.any(), one, queue)

        def step(*lanes: Array) -> tuple[Array, Values]:
            moved = chosen(lanes[0], in_lanes(self.closed, lanes), [*lanes[:carried]])
            return (lanes[0] & ~moved[0])[:, 0], moved

        def turn(queue: _Queue) -> _Queue:
            queue = self.call(refilled, queue, *self.arrays, reads=1)
            lanes = dict(enumerate(loaded)) | dict(zip(own, queue.lanes, strict=True))
            is_free, moved = self.call(step, *lanes.values())
            return queue._replace(is_free=is_free, lanes=[*moved, *queue.lanes[carried:]])

        jobs, lanes = jnp.full(LANES, size, np.int32), [loaded[i] for i in own]
        first = _Queue(jobs == size, jobs, jnp.int32(0), lanes, self.blank(size + 1))
        return lax.while_loop(lambda q: (q.is_free | q.lanes[0][:, 0]).any(), turn, first).results


class _Queue(NamedTuple):
    is_free: Array  # whether each lane has just finished
    jobs: Array  # each lane's member
    next: Array
    lanes: Values  # the arguments that vary
    results: Values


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


def batchable(
    function: Callable[..., Any], arguments: Any, like: Any, is_step: bool = False
) -> Any:
    """Return `function(is_in_lanes, *arguments)`, which is shaped `like` this pytree.

    With `is_step` it is `repeated` on its first argument, and has no derivative.
    """
    (arrays, given), (results, found) = jax.tree.flatten(arguments), jax.tree.flatten(like)

    def flat(is_in_lanes: bool, *arrays: Array) -> Values:
        return jax.tree.leaves(function(is_in_lanes, *jax.tree.unflatten(given, arrays)))

    types = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in results]
    work = _Work(flat, types, len(arrays), is_step, jax.enable_x64.value)
    return jax.tree.unflatten(found, _batch.bind(*arrays, work=work, varies=(False,) * len(arrays)))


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
    closed = jax.make_jaxpr(partial(work.once, True))(*types)
    batch = Batch(closed, arrays, varies, is_native(closed))

    def one(i: Any) -> Values:
        own = [a[i] if own else a for a, own in zip(arrays, varies, strict=True)]
        return repeated(partial(batch.call, partial(inline, closed)), len(work.results), *own)

    def run() -> Values:
        if not is_many:
            return lax.map(one, jnp.arange(size)) if any(varies) else one(0)
        if not work.is_step:
            return batch.mapped(size)
        found = zip(batch.queued(), arrays, strict=False)
        return [jnp.where(arrays[0], new[:-1].T, old.T).T for new, old in found]

    try:
        with jax.numpy_rank_promotion("allow"), jax.enable_x64(work.x64):
            return run()
    except (KeyError, AttributeError) as error:  # A later JAX may lay out a primitive anew.
        warnings.warn(
            f"jaxvarma's lanes do not suit this JAX, so vmap is slower: {error!r}", stacklevel=1
        )
        return _by_vmap(*arrays, work=work, varies=varies)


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
            a = lax.broadcast_in_dim(
                a, sizes + shape, [*kept, *range(len(sizes), len(sizes + shape))]
            )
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
        pull = jax.vjp(
            lambda *a: [*map(call(*a).__getitem__, used)], *(jnp.zeros(*t) for t in types)
        )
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
