"""The user's own prior on the arrays of a `Custom` form."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, constraints

from .._model.forms.custom import CustomForm, digest_of

LogDensity = Callable[[dict[str, Array]], Array]
_BOXES = (
    type(constraints.real),
    constraints.interval,
    constraints.greater_than,
    constraints.less_than,
)


@dataclass(frozen=True)
class OwnPrior:
    """Two of these are equal, and so share programs, if their functions have the same digest."""

    digest: str
    function: LogDensity = field(compare=False, repr=False)


def own_prior(form: CustomForm, given: LogDensity | Mapping[str, object]) -> OwnPrior:
    """Return the prior of a log density, or of a NumPyro distribution for each array."""
    function = given if callable(given) else partial(_log_density, _checked_laws(form, given))

    def checked(arrays: dict[str, Array]) -> Array:
        value = function(arrays)
        if value is None or jnp.shape(value) != ():
            found = None if value is None else f"shape {jnp.shape(value)}"
            raise ValueError(f"prior must return one number, a log density, not {found}")
        return jnp.asarray(value, float)

    with jax.enable_x64(True):
        digest = digest_of(checked, dict(form.start), "prior")
        if not np.isfinite(checked(jax.device_put(dict(form.start)))):
            raise ValueError("prior gives Custom's start no density: move start into its support")
    return OwnPrior(digest, checked)


def _checked_laws(form: CustomForm, given: Mapping[str, object]) -> dict[str, Distribution]:
    laws = {}
    for key, shape in form.own_shapes:
        law = given.get(key)
        if not isinstance(law, Distribution):
            raise ValueError(
                f"Custom needs a prior of your own, and {key!r} has none: pass prior as a dict "
                "with a NumPyro distribution for each key of start, or as a function from such a "
                "dict of arrays to their log density"
            )
        sizes = zip(law.shape()[::-1], shape[::-1], strict=False)
        if len(law.shape()) > len(shape) or any(size not in (1, full) for size, full in sizes):
            raise ValueError(f"prior[{key!r}] has shape {law.shape()}, but the array has {shape}")
        support = law.support
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        if not isinstance(support, _BOXES):
            raise ValueError(
                f"prior[{key!r}] must be a law on real numbers or an interval, not on {support}: "
                "have Custom's function make such a value from free numbers"
            )
        if not np.all(support(form.start[key])):
            raise ValueError(f"start[{key!r}] lies outside its prior: move start into its support")
        laws[key] = law
    return laws


def _log_density(laws: dict[str, Distribution], arrays: dict[str, Array]) -> Array:
    total = jnp.zeros(())
    for key, law in laws.items():
        total += jnp.where(law.support(arrays[key]), law.log_prob(arrays[key]), -jnp.inf).sum()
    return total
