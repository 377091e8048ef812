"""Priors as the search takes them: a penalty on each entry of a search vector."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from .._core.linalg import Numbers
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

    def excess(self, x: Numbers) -> Any:
        """Return how far each entry lies past the flat part."""
        xp, distance = x.__array_namespace__(), x - self.mean
        return xp.where(self.is_slack(x), 0, distance - xp.sign(distance) * self.slack)

    def at(self, x: Numbers) -> Any:
        """Return the penalty of one vector."""
        return (self.precision * self.excess(x) ** 2).sum() / 2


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
