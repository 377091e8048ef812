"""Bayesian VARMA models with NumPyro: a distribution, a prior, and a sampler in one call."""

from importlib.util import find_spec as _find_spec

if _find_spec("numpyro") is None:
    raise ModuleNotFoundError("jaxvarma.bayes needs NumPyro: pip install numpyro", name="numpyro")

from ._edges.bayesian.distribution import VARMA
from ._edges.bayesian.posterior import Posterior
from ._edges.bayesian.priors import prior
from ._edges.bayesian.sampling import sample

__all__ = ["VARMA", "Posterior", "prior", "sample"]
