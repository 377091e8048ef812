"""The posterior density of a position: free numbers that stand for a model's search vector.

A position has an entry for each of the vector's. With `shrink` it then has, for each group, the
logarithm of its scale over the first guess. Most entries stand for themselves, but:

- a `mapped` lag polynomial is `stable_polynomial` of the free matrices `stretch sinh(position)`;
- `sigma` has the logarithms of the standard deviations, and the inverse tanh of correlations;
- `mu` is measured in its standard errors given the AR part, which grow without bound near a unit
  root, and would otherwise make a funnel.
"""

from functools import reduce
from typing import Generic, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from .._core.ansley_kohn import stable_polynomial
from .._core.linalg import Numbers, cholesky_pair, log_determinant, matmul, resize_rows, sandwich
from .._core.roots import is_stable
from .._estimation.likelihood.objective import plain_loglike
from .._estimation.likelihood.plan import Data, Plan, plain_vector
from .._model.forms.base import Form
from .._model.structure import AR_KEYS, Structure
from .nuts import Point
from .own_prior import OwnPrior


class Chart(NamedTuple):
    """All that a compiled density depends on, besides the shapes of its arrays."""

    plan: Plan
    mapped: tuple[str, ...]
    partial_correlations: bool  # They keep `sigma` positive, but cannot hold a covariance fixed.
    own_prior: OwnPrior | None
    libraries: tuple[str, ...] = (blackjax.__version__, numpyro.__version__)


class PriorTable(NamedTuple, Generic[Numbers]):
    """The numbers of a prior. An entry `z` of the position has the density

        exp(power z - rate exp(speed z)) / cosh(z)^(2 taper)

    which covers the logarithm of a half-normal, gamma or inverse gamma variable, and the inverse
    tanh of a symmetric beta one. Entries of the search vector `x` are also normal: `x + shift x`
    has the mean `loc`, and `precision` where its group's scale is the first guess.
    """

    power: Numbers
    rate: Numbers
    speed: Numbers
    taper: Numbers
    fixed: Numbers  # from here on, for each entry of `x`; NaN where free
    stretch: Numbers
    loc: Numbers
    precision: Numbers
    looseness: Numbers  # the power of its group's scale that an entry moves with, from 0 to 1
    groups: Numbers  # (size, groups), 1 where an entry belongs; empty without `shrink`
    shift: Numbers  # (size, size), or empty
    on_mean: Numbers  # (m, m): the information on `phi(1) mu`; empty if `mu` stands for itself


def point_at(
    chart: Chart, law: PriorTable[Array], data: Data[Array], position: Array
) -> Point[Array]:
    """Return the potential, its gradient, and the search vector as the `image`."""
    (value, x), gradient = jax.value_and_grad(potential, 3, True)(chart, law, data, position)
    return Point(position, value, gradient, x)


def potential(
    chart: Chart, law: PriorTable[Array], data: Data[Array], position: Array
) -> tuple[Array, Array]:
    """Return minus the log posterior, infinite where inadmissible; and the search vector."""
    plan, s = chart.plan, chart.plan.structure
    x, log_volume = search_vector(chart, law, position)
    plain = plain_vector(plan, x, data.frame)
    value = -_log_prior(law, position, x) - log_volume - plain_loglike(plan, plain, data)
    value -= sum(part.log_prior(*own) for part, *own in s.shocks.by_part(x, data.held))
    if chart.own_prior:
        value -= chart.own_prior.function({key: plan.form.block(x, key) for key in plan.form.own})
    is_admissible = jnp.isfinite(value)
    for key in s.factors:
        if key not in chart.mapped:
            is_admissible &= is_stable(s.block(plain, key))
    return jnp.where(is_admissible, value, jnp.inf), x


def search_vector(
    chart: Chart, law: PriorTable[Array], position: Array
) -> tuple[Array, Array | float]:
    """Return the search vector that a position stands for, and the log Jacobian of its `mu`."""
    form = chart.plan.form
    z = position[: form.size]
    if law.groups.size:
        z = law.loc + jnp.exp(law.looseness * _log_scales(law, position)) * (z - law.loc)
    if "sigma" not in form.shared:
        return z, 0.0
    blocks = {key: z[form.slices[key]] for key in form.keys}
    place = form.slices["sigma"]
    blocks["sigma"], root = _sigma(chart, z[place], law.fixed[place])
    if chart.mapped:
        # Zero matrices change nothing, so all the polynomials can go through one recursion.
        free, lags = law.stretch * jnp.sinh(z), max(form.shapes[key][0] for key in chart.mapped)
        stack = jnp.stack([resize_rows(form.block(free, key), lags) for key in chart.mapped])
        polynomials = jax.vmap(stable_polynomial, (0, None))(stack, root)
        for i, key in enumerate(chart.mapped):
            blocks[key] = polynomials[i, : form.shapes[key][0]].ravel()
    log_volume: Array | float = 0.0
    if law.on_mean.size:
        blocks["mu"], log_volume = _mean(form, law, blocks)
    return jnp.concatenate(list(blocks.values())), log_volume


def _mean(form: Form, law: PriorTable[Array], blocks: dict[str, Array]) -> tuple[Array, Array]:
    """Return `mu` from its standardised value. The data's own mean is zero in a search vector."""
    m, place = form.structure.m, form.slices["mu"]
    sums = (jnp.eye(m) - blocks[k].reshape(-1, m, m).sum(axis=0) for k in AR_KEYS if k in blocks)
    gain, precision = reduce(matmul, sums), law.precision[place, None]
    inverse = cholesky_pair(sandwich(gain.T, law.on_mean) + precision * np.eye(m))[1]
    pull = matmul(inverse, precision * law.loc[place, None])
    return matmul(inverse.T, blocks["mu"][:, None] + pull)[:, 0], log_determinant(inverse) / 2


def _sigma(chart: Chart, z: Array, fixed: Array) -> tuple[Array, Array]:
    """Return the stored entries of `sigma`, and its Cholesky factor."""
    s = chart.plan.structure
    entries, identity = _square(s, z), np.eye(s.m)
    deviations = jnp.exp((entries * identity).sum(axis=1, keepdims=True))
    below = entries * np.tri(s.m, k=-1)
    if chart.partial_correlations:
        left = jnp.exp(-matmul(_log_cosh(below), jnp.asarray(np.tri(s.m, k=-1).T)))
        root = deviations * (jnp.tanh(below) + identity) * left
        return _stored(s, matmul(root, root.T)), root
    sigma = deviations * (jnp.tanh(below) + identity) * deviations.T
    stored = jnp.where(jnp.isnan(fixed), _stored(s, sigma), fixed)
    return stored, cholesky_pair(_square(s, stored))[0]


def _square(s: Structure, stored: Array) -> Array:
    return matmul(jnp.asarray(s.duplication), stored[:, None]).reshape(s.m, s.m)


def _stored(s: Structure, square: Array) -> Array:
    """Return the lower triangle, with no gather, whose derivative would be a slow scatter."""
    lower = s.duplication * np.tri(s.m).reshape(-1, 1)
    return matmul(square.reshape(1, -1), jnp.asarray(lower))[0]


def _log_prior(law: PriorTable[Array], position: Array, x: Array) -> Array:
    own = law.power * position - law.rate * jnp.exp(law.speed * position)
    total = (own - 2 * law.taper * _log_cosh(position)).sum()
    if law.shift.size:
        x = x + matmul(law.shift, x[:, None])[:, 0]
    squares = law.precision * (x - law.loc) ** 2
    if not law.groups.size:
        return total - squares.sum() / 2
    logs = _log_scales(law, position)
    return total - (squares * jnp.exp(-2 * logs) / 2 + (1 - law.looseness) * logs).sum()


def _log_scales(law: PriorTable[Array], position: Array) -> Array:
    """Return the logarithm of each entry's scale over its first guess; zero outside the groups."""
    return (law.groups * position[len(law.groups) :]).sum(axis=1)


def _log_cosh(z: Array) -> Array:
    size = jnp.abs(z)
    return size + jnp.log1p(jnp.exp(-2 * size)) - np.log(2)
