"""The support of a series with gaps. NumPyro's `real` would give a NaN the density zero."""

from typing import Any

import jax.numpy as jnp
from numpyro.distributions import constraints, transforms


class RealOrMissing(constraints.Constraint):
    """A finite number, or NaN."""

    def __call__(self, value: Any) -> Any:
        return abs(value) != float("inf")

    def __repr__(self) -> str:
        return "RealOrMissing()"

    def eq(self, other: object, static: bool = False) -> bool:
        """NumPyro compares constraints through this, and `==` calls it."""
        return isinstance(other, RealOrMissing)

    def feasible_like(self, prototype: Any) -> Any:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (), ((), {})


@transforms.biject_to.register(RealOrMissing)
def _as_it_is(_: RealOrMissing) -> transforms.Transform:
    """An unobserved series is sampled as plain real numbers."""
    return transforms.IdentityTransform()


series_with_gaps = constraints.independent(RealOrMissing(), 2)
