"""Priors as the search takes them: a penalty on each entry of a search vector."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .forms.base import Form

DF_RANGE = (2.5, 500.0)  # Inside it, the estimate of `df` is that of maximum likelihood.
_DF_PRECISION = 25.0  # of log(df - 2), outside that range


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


def bounds_on_df(form: Form, free: np.ndarray) -> Penalty:
    """Keep a free `df` from 2, where `sigma` is infinite, and from running off to infinity."""
    low, high = (math.log(df - 2) for df in DF_RANGE)
    is_df = form.mask("df") & free
    return Penalty(is_df * (low + high) / 2, is_df * _DF_PRECISION, is_df * (high - low) / 2)
