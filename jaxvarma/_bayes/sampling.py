"""`sample`: data in, posterior draws out."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.distributions import biject_to, constraints
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import constrain_fn, potential_energy

from .._calls.fitting import fit
from .._core.boundary import checked_count
from .._core.params import Params
from .._data import dates
from .._data.labels import read_y
from .._estimation.status import FitWarning
from .._model.model import Model
from .._model.specification import specify
from . import priors
from .distribution import VARMA
from .posterior import Posterior

_STATISTICS = ("diverging", "energy", "potential_energy", "num_steps", "accept_prob")
_WARMUP_PER_DENSE_PARAMETER = 10  # With fewer draws, a full mass matrix is mostly noise.


def sample(
    y: Any,
    order: Sequence[int],
    *,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int = 2,
    seed: int = 0,
    prior: Mapping[str, Any] | None = None,
    target_accept: float = 0.9,
    progress: bool = True,
) -> Posterior:
    """Sample the posterior of a stationary VARMA model with NUTS, always in float64.

    Args:
        y: `(n, m)` or `(n,)`, as NumPy, JAX or pandas data, oldest row first. NaN is missing.
        order: `(p, q)`.
        draws, warmup: Per chain. The chains run in turn, from around the likelihood's maximum.
        prior: Keywords of `bayes.prior`, in the units of `y`. By default `mu_loc` is each series'
            mean, and `mu_scale` and `sigma_scale` are 2.5 times its standard deviation.
        target_accept: Nearer to 1, NUTS takes smaller steps and diverges less.
        progress: Whether to show a progress bar.

    Raises `ValueError` for bad arguments or data. Signs of poor mixing issue one `FitWarning`.
    """
    draws, warmup = checked_count("draws", draws, 4), checked_count("warmup", warmup, 1)
    chains, seed = checked_count("chains", chains, 1), checked_count("seed", seed)
    if not isinstance(target_accept, Real) or not 0 < float(target_accept) < 1:
        raise ValueError(f"target_accept must lie between 0 and 1, not {target_accept!r}")
    values, labels = read_y(y)
    model = _stationary_model(labels.names, order)
    m, (p, _, q) = model.structure.m, model.structure.order
    chosen = _checked_prior(prior, m, p, q)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # Any point near a maximum will do as a start.
        start = fit(y, order, stderr=None).params
    settings = priors.DEFAULTS.in_units_of(values)._replace(**chosen)

    rng = np.random.default_rng(seed)
    with jax.enable_x64(True):
        # Given the model itself, NumPyro would run it, and its gradient, one operation at a time.
        joint = partial(_joint, values, p, q, settings)
        kernel = NUTS(
            potential_fn=jax.jit(partial(potential_energy, joint, (), {})),
            target_accept_prob=target_accept,
            dense_mass=warmup >= _WARMUP_PER_DENSE_PARAMETER * model.structure.size,
        )
        mcmc = MCMC(
            kernel,
            num_warmup=warmup,
            num_samples=draws,
            num_chains=chains,
            postprocess_fn=jax.jit(partial(constrain_fn, joint, (), {}, return_deterministic=True)),
            chain_method="sequential",
            progress_bar=bool(progress),
        )
        starts = _scattered(start, settings, values, chains, rng)
        mcmc.run(jax.random.key(rng.integers(2**63)), init_params=starts, extra_fields=_STATISTICS)
        mcmc.transfer_states_to_host()  # JAX would cut its own float64 arrays once the flag is off.
        posterior = Posterior(mcmc, model, values, labels)
    notes = [*posterior._problems, *filter(None, [dates.irregularity(labels.index)])]
    if notes:
        warnings.warn(" ".join(notes), FitWarning, stacklevel=2)
    return posterior


def _stationary_model(names: tuple[str, ...], order: Sequence[int]) -> Model:
    model = specify(names, (), order)
    p, d, q = model.structure.order
    if model.structure.lost:
        raise ValueError(
            f"order has d={d}, but bayes.sample takes stationary models only: difference y "
            f"yourself and pass order=({p}, {q})"
        )
    return model


def _checked_prior(prior: Any, m: int, p: int, q: int) -> dict[str, Any]:
    """Return the settings that the user chose, as arrays."""
    prior = {} if prior is None else prior
    if not isinstance(prior, Mapping) or not set(prior) <= set(priors.Settings._fields):
        keys = ", ".join(priors.Settings._fields)
        raise ValueError(f"prior must be a dict with keys among {keys}, not {prior!r}")
    checked = priors.checked_settings(priors.DEFAULTS._replace(**prior), m, p, q)
    return {name: getattr(checked, name) for name in prior}


def _joint(y: np.ndarray, p: int, q: int, settings: priors.Settings) -> None:
    """The NumPyro model. Its sites are in standard units, and its `Params` in those of `y`."""
    params = priors.prior(y.shape[1], p, q, **settings._asdict())
    numpyro.sample("y", VARMA(params, len(y)), obs=y)


def _scattered(
    start: Params, settings: priors.Settings, y: np.ndarray, chains: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return each chain's unconstrained start, some standard errors from `start`.

    R-hat can only see poor mixing if the chains start apart.
    """
    sites = priors.sites_near(start, settings)
    sites["sd_raw"] = np.log(sites["sd_raw"])
    if "corr_root" in sites:
        to_free = jax.jit(lambda root: biject_to(constraints.corr_cholesky).inv(root))
        sites["corr_root"] = np.asarray(to_free(sites["corr_root"]))
    batch, reach = (chains,) if chains > 1 else (), min(2 / len(y) ** 0.5, 0.5)
    units = {"mu_raw": np.nanstd(y, axis=0) / settings.mu_scale}
    return {k: rng.normal(x, reach * units.get(k, 1), (*batch, *x.shape)) for k, x in sites.items()}
