"""Priors as the search takes them: a penalty on each entry of a search vector."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .forms.base import Form

_PRECISION = 25.0  # of an entry of the law of the shocks, outside its bounds


class Penalty(NamedTuple):
    """Minus the log of a Gaussian prior, which is flat within `slack` of its mean."""

    mean: np.ndarray | Array
    precision: np.ndarray | Array
    slack: np.ndarray | Array

    def is_slack(self, x: np.ndarray | Array) -> np.ndarray | Array:
        """Return which entries lie where the prior is flat."""
        return abs(x - self.mean) < self.slack

    def at(self, x: Array) -> Array:
        """Return the penalty of one vector."""
        excess = x - self.mean - lax.stop_gradient(jnp.sign(x - self.mean)) * self.slack
        return jnp.where(self.is_slack(x), 0, self.precision * excess**2).sum() / 2


def bounds_on_law(form: Form, free: np.ndarray) -> Penalty:
    """Return the penalty that keeps the free entries of the law of the shocks in their bounds."""
    table = np.zeros((3, form.size))
    for part, own in form.structure.shocks.by_part(table):
        low, high = part.bounds
        own[0], own[1], own[2] = (low + high) / 2, _PRECISION, (high - low) / 2
    return Penalty(*table * free)


def idle_entries(form: Form, x: np.ndarray) -> np.ndarray:
    """Return which entries of search vectors belong to the law, and have no effect on it."""
    idle = np.zeros(x.shape, bool)
    for part, own, values in form.structure.shocks.by_part(idle, x):
        own[:] = part.idle(values)
    return idle
