"""Bayesian VARMA models with NumPyro: a distribution, a prior, and a sampler in one call."""

from importlib.util import find_spec as _find_spec

if _find_spec("numpyro") is None or _find_spec("blackjax") is None:
    raise ModuleNotFoundError(
        "jaxvarma.bayes needs NumPyro and BlackJAX: pip install numpyro blackjax",
        name="blackjax" if _find_spec("numpyro") else "numpyro",
    )

from ._bayes.distribution import VARMA, prior
from ._bayes.posterior import Posterior
from ._bayes.sampling import sample

__all__ = ["VARMA", "Posterior", "prior", "sample"]
