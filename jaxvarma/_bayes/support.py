"""The support of a series with gaps. NumPyro's `real` would give a NaN the density zero."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints, transforms


class RealOrMissing(constraints.ParameterFreeConstraint):
    """A finite number, or NaN."""

    def __call__(self, value: Array | np.ndarray) -> ArrayLike:
        return abs(value) != float("inf")

    def __repr__(self) -> str:
        return "RealOrMissing()"

    def feasible_like(self, prototype: Array | np.ndarray) -> Array:
        return jnp.zeros_like(prototype)


@transforms.biject_to.register(RealOrMissing)
def _as_it_is(_: RealOrMissing) -> transforms.Transform:
    """An unobserved series is sampled as plain real numbers."""
    return transforms.IdentityTransform()


series_with_gaps = constraints.independent(RealOrMissing(), 2)
