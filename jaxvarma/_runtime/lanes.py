"""A `vmap` that keeps the batch last, so that each member is one SIMD lane.

`jax.vmap` puts the batch first, and XLA then vectorises the rows of matrices that are too small for
it. Here a function's jaxpr is interpreted instead, and no lane's numbers depend on another's. A
primitive with no rule of its own goes to `jax.vmap`, which is right and only slower.

A value in lanes has two more axes than its variable, `(LANES, 1)`. The last is there for LLVM: it
unrolls a short innermost loop into scalar code, but vectorises the loop around that one.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, subjaxprs

Values = list[Any]
LANES = 16  # More are no faster, and leave more of them idle.
_TAIL = (LANES, 1)
_SHORT, _BLOCK = 8, 4  # terms of a sum. LLVM unrolls a short one; a longer loops over blocks.
_CALLS = {"jit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"}
_ELEMENTWISE = {
    *("abs", "add", "add_any", "and", "clamp", "complex", "conj", "convert_element_type", "copy"),
    *("digamma", "div", "eq", "exp", "expm1", "ge", "gt", "imag", "integer_pow", "is_finite", "le"),
    *("lgamma", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or"),
    *("pow", "real", "rem", "rsqrt", "select_n", "shift_right_arithmetic", "sign", "sqrt"),
    *("square", "stop_gradient", "sub", "tanh"),
}
_SAME_SHAPES = {"add_any", "clamp", "select_n"}  # The others broadcast a scalar themselves.
_REDUCTIONS: dict[str, Callable] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}
_BY_AXIS = {"concatenate", "stack", "unstack", "split", "rev"}
_NATIVE = {
    *(*_CALLS, *_ELEMENTWISE, *_REDUCTIONS, *_BY_AXIS, "scan", "while", "cond", "dot_general"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "pad", "slice", "iota", "gather"),
    *("dynamic_slice", "dynamic_update_slice", "custom_linear_solve", "custom_vmap_call", "tile"),
}


def is_native(jaxpr: Any) -> bool:
    """Whether XLA is known to emit all of it inline, with no call to its runtime or to LAPACK."""
    is_known = all(eqn.primitive.name in _NATIVE for eqn in jaxpr.eqns)
    return is_known and all(map(is_native, subjaxprs(getattr(jaxpr, "jaxpr", jaxpr))))


def into_lanes(group: Array) -> Array:
    """Move the members from the first axis to their lanes."""
    return jnp.moveaxis(group, 0, -1)[..., None]


def out_of_lanes(x: Array) -> Array:
    """Undo `into_lanes`."""
    return jnp.moveaxis(x[..., 0], -1, 0)


def in_lanes(closed: ClosedJaxpr, arguments: Sequence[Any]) -> Values:
    """Evaluate a jaxpr on `arguments`, any of which may be in lanes. All the results are."""
    return [*map(_lifted, _run(closed, arguments), [v.ndim for v in closed.out_avals])]


def inline(closed: ClosedJaxpr, *arguments: Any) -> Values:
    """Evaluate a jaxpr for one member, with none of its products left to a library."""
    return _run(closed, arguments)


def _run(closed: Any, arguments: Sequence[Any]) -> Values:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *arguments], strict=True))

    def read(variables: Sequence[Any]) -> Values:
        return [v.val if isinstance(v, Literal) else known[v] for v in variables]

    for eqn in jaxpr.eqns:
        found = _apply(eqn, read(eqn.invars))
        found = found if eqn.primitive.multiple_results else [found]
        known.update(zip(eqn.outvars, found, strict=True))
    return read(jaxpr.outvars)


def _lifted(x: Any, rank: int) -> Array:
    """Return a value of this `rank` in lanes, whether or not it was."""
    return x if np.ndim(x) > rank else lax.broadcast_in_dim(x, (*np.shape(x), *_TAIL), range(rank))


def _apply(eqn: Any, xs: Values) -> Any:
    """Calls, loops and sums are rewritten even if nothing varies, since `is_native` promises so."""
    name, p = eqn.primitive.name, eqn.params
    varies = [np.ndim(x) > v.aval.ndim for x, v in zip(xs, eqn.invars, strict=True)]
    if name in _CALLS:
        return _run(p.get("jaxpr") or p["call_jaxpr"], xs)
    if name == "custom_linear_solve":
        *before, count, after = p["const_lengths"]
        own = xs[sum(before) :]
        return _run(p["jaxprs"].solve, [*own[:count], *own[count + after :]])
    if name in _CONTROL:
        return _CONTROL[name](eqn, xs, varies)
    if name in _REDUCTIONS:
        return _reduced(name, xs, p["axes"])
    if name == "dot_general":
        sides = map(_lifted, xs, [v.aval.ndim for v in eqn.invars]) if any(varies) else xs
        return _product(2 * any(varies), *sides, *p["dimension_numbers"])
    return _varying(eqn, xs, varies) if any(varies) else eqn.primitive.bind(*xs, **p)


def _varying(eqn: Any, xs: Values, varies: list[bool]) -> Any:
    name, p, ranks = eqn.primitive.name, eqn.params, [v.aval.ndim for v in eqn.invars]
    x, bind, shape = xs[0], partial(eqn.primitive.bind, **p), (*eqn.outvars[0].aval.shape, *_TAIL)
    tail = range(len(shape) - 2, len(shape))

    def stretched(x: Any, rank: int) -> Any:
        if np.shape(x) == shape or (np.ndim(x) == 0 and name not in _SAME_SHAPES):
            return x
        return lax.broadcast_in_dim(x, shape, [*range(rank), *tail][: np.ndim(x)])

    def starts(indices: Values) -> Values:
        return [*indices, *np.zeros(2, jax.typeof(indices[0]).dtype)]

    if name in _ELEMENTWISE:
        return bind(*map(stretched, xs, ranks))
    if name in _BY_AXIS:
        return bind(*map(_lifted, xs, ranks))
    if name == "broadcast_in_dim":
        return lax.broadcast_in_dim(x, shape, (*p["broadcast_dimensions"], *tail))
    if name == "squeeze" or (name == "reshape" and not p["dimensions"]):
        return lax.reshape(x, shape)
    if name == "transpose":
        return lax.transpose(x, (*p["permutation"], *tail))
    if name == "pad" and not varies[1]:
        return lax.pad(x, xs[1], (*p["padding_config"], (0, 0, 0), (0, 0, 0)))
    if name == "slice":
        strides = p["strides"] and (*p["strides"], 1, 1)
        return lax.slice(x, (*p["start_indices"], 0, 0), (*p["limit_indices"], *_TAIL), strides)
    if name == "dynamic_slice" and not any(varies[1:]):
        return lax.dynamic_slice(x, starts(xs[1:]), shape, allow_negative_indices=False)
    if name == "dynamic_update_slice" and not any(varies[2:]):
        x, update = map(_lifted, xs[:2], ranks)
        return lax.dynamic_update_slice(x, update, starts(xs[2:]), allow_negative_indices=False)
    # Our one `custom_vmap` gives a whole batch the largest of its counts.
    axes = [-1 if own else None for own in varies], None if name == "custom_vmap_call" else -1
    return jax.vmap(jax.vmap(bind, *axes), *axes)(*xs)


def _reduced(name: str, arrays: Values, axes: Sequence[int]) -> Array:
    """Reduce the product of `arrays`, which broadcast, along `axes`.

    XLA's long reductions are scalar code. So a loop takes a block of the longest axis at a time.
    """
    sizes = np.shape(arrays[0])
    if prod(sizes[axis] for axis in axes) <= _SHORT:
        return getattr(lax, name)(reduce(lax.mul, arrays), tuple(axes))
    axis = max(axes, key=sizes.__getitem__)
    blocks, first = divmod(sizes[axis] - 1, _BLOCK)

    def block(start: Any, count: int) -> Array:
        take = partial(lax.dynamic_slice_in_dim, axis=axis, allow_negative_indices=False)
        return _reduced(name, [take(a, start, count) for a in arrays], [axis])

    def add_block(i: Array, total: Array) -> Array:
        return _REDUCTIONS[name](total, block(first + 1 + i * _BLOCK, _BLOCK))

    if sizes[axis] <= _SHORT:
        total = _reduced(name, arrays, [axis])
    else:
        total = lax.fori_loop(0, blocks, add_block, block(0, first + 1))
    others = [own - (own > axis) for own in axes if own != axis]
    return _reduced(name, [total], others) if others else total


def _product(tail: int, a: Array, b: Array, summed: Any, batch: Any) -> Array:
    """`dot_general`, as a sum of outer products. Both sides end in `tail` axes of lanes."""
    sides = [*zip((a, b), summed, batch, strict=True)]
    rows, columns = ([i for i in range(x.ndim - tail) if i not in (*c, *d)] for x, c, d in sides)
    first, last = len(batch[0]), len(batch[0]) + len(rows) + len(summed[0])
    a = lax.transpose(a, (*batch[0], *rows, *summed[0], *range(a.ndim - tail, a.ndim)))
    b = lax.transpose(b, (*batch[1], *summed[1], *columns, *range(b.ndim - tail, b.ndim)))
    a = lax.expand_dims(a, range(last, last + len(columns)))
    b = lax.expand_dims(b, range(first, first + len(rows)))
    return _reduced("reduce_sum", [a, b], range(first + len(rows), last))


def _reached(closed: ClosedJaxpr, varies: Sequence[bool]) -> list[bool]:
    """Return which results may depend on the arguments that vary between lanes."""
    found = {v for v, own in zip(closed.jaxpr.invars, varies, strict=True) if own}
    for eqn in closed.eqns:
        if any(not isinstance(v, Literal) and v in found for v in eqn.invars):
            found.update(eqn.outvars)
    return [not isinstance(v, Literal) and v in found for v in closed.jaxpr.outvars]


def _carrier(body: ClosedJaxpr, varies: list[bool], carry: slice) -> Callable[[Values], Values]:
    """Return what puts in lanes each part of a loop's `carry` that comes to vary. Marks those."""
    while True:
        pairs = zip(varies[carry], _reached(body, varies), strict=False)
        if (grown := [a or b for a, b in pairs]) == varies[carry]:
            break
        varies[carry] = grown
    ranks = [v.ndim if own else -1 for v, own in zip(body.out_avals, grown, strict=False)]
    return lambda xs: [*map(_lifted, xs, ranks)]


def _scan(eqn: Any, xs: Values, varies: list[bool]) -> Values:
    """Ranks tell the constants, the carry and the rows apart, as parameters vary with JAX."""
    p, body = eqn.params, eqn.params["jaxpr"]
    count = sum(v.aval.ndim == own.ndim for v, own in zip(eqn.outvars, body.out_avals, strict=True))
    whole = sum(v.aval.ndim == own.ndim for v, own in zip(eqn.invars, body.in_avals, strict=True))
    first = whole - count
    carried = _carrier(body, varies, slice(first, first + count))

    def step(carry: Values, row: Values) -> tuple[Values, Values]:
        found = _run(body, [*xs[:first], *carry, *row])
        return carried(found), found[count:]

    carry, rows = lax.scan(
        step, carried(xs[first:]), xs[first + count :], p["length"], p["reverse"]
    )
    return [*carry, *rows]


def _while(eqn: JaxprEqn, xs: Values, varies: list[bool]) -> Values:
    """If the lanes differ in when they stop, each keeps its last state until all have."""
    test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    first, count = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    carried = _carrier(body, own := varies[first:], slice(count, None))
    if differs := _reached(test, [*varies[:first], *own[count:]])[0]:
        carried = _carrier(body, [True] * len(own), slice(count, None))

    def with_test(carry: Values) -> tuple[Array, Values]:
        return _run(test, [*xs[:first], *carry])[0], carry

    def step(state: tuple[Array, Values]) -> tuple[Array, Values]:
        goes_on, old = state
        new = carried(_run(body, [*xs[first : first + count], *old]))
        return with_test(chosen(goes_on, new, old) if differs else new)

    return lax.while_loop(lambda s: s[0].any(), step, with_test(carried(xs[first + count :])))[1]


def _cond(eqn: JaxprEqn, xs: Values, varies: list[bool]) -> Values:
    """If the lanes differ in their branch, each branch runs only if some lane takes it."""
    run = in_lanes if any(varies) else _run
    branches = [partial(run, branch, xs[1:]) for branch in eqn.params["branches"]]
    if not varies[0]:
        return lax.switch(xs[0], branches)
    found = branches[0]()
    for k, branch in enumerate(branches[1:], 1):
        found = chosen(xs[0] == k, lax.cond((xs[0] == k).any(), branch, found.copy), found)
    return found


def chosen(condition: Array, new: Values, old: Values) -> Values:
    """Return `new` in the lanes where the `condition` holds, and `old` in the others."""
    pairs = zip(new, old, strict=True)
    return [lax.select(jnp.broadcast_to(condition, a.shape), a, b) for a, b in pairs]


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}
