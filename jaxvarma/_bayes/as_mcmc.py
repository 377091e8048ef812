"""The draws as NumPyro's `MCMC`, in the state that a run of its own NUTS would have left.

NumPyro has no public way to take in a finished run, so this sets the attributes that `run` does.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import MCMC, NUTS
from numpyro.infer.hmc import HMCState
from numpyro.infer.hmc_util import warmup_adapter

from .._estimation.likelihood.plan import Data
from .density import Law, potential
from .draws import Draws
from .sites import sites_at
from .target import Target


class _Started(NUTS):
    """NUTS that needs no `init_params`, as one that has already run does not."""

    def __init__(self, start: np.ndarray, **settings: Any) -> None:
        super().__init__(**settings)
        self.start = start

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any = None, *args: Any, **kwargs: Any
    ) -> HMCState:
        start = self.start if init_params is None else init_params
        return super().init(rng_key, num_warmup, start, *args, **kwargs)


class _Resumable(MCMC):
    """Its own runs are in float64, and end with the same sites as the first."""

    _states: Any
    _kwargs: dict[str, Any]

    def __init__(self, sampler: NUTS, draws: Draws, **settings: Any) -> None:
        super().__init__(sampler, chain_method="sequential", progress_bar=False, **settings)
        self._draws, self._args, self._kwargs = draws, (), {}

    def run(self, *args: Any, **kwargs: Any) -> None:
        with jax.enable_x64(True):
            super().run(*args, **kwargs)
        states, target = jax.device_get(self._states), self._draws.target
        positions = np.tile(self._draws.path.points.position[0, 0], (*states["z"].shape[:2], 1))
        positions[..., target.moving] = states["z"]
        images = np.empty((*positions.shape[:2], len(target.law.fixed)))
        for place in np.ndindex(positions.shape[:2]):
            images[place] = target.at(positions[place]).image
        self._states = states | {"z": sites_at(self._draws, positions, images)}
        self.transfer_states_to_host()


def as_mcmc(draws: Draws, warmup: int) -> MCMC:
    """Return an object whose sampler has the same density, step and metric, and so can go on."""
    path, (chains, length) = draws.path, draws.path.steps.shape
    sampler = _Started(
        path.points.position[0, -1, draws.target.moving],
        potential_fn=partial(_potential, draws.target, path.points.position[0, 0]),
        step_size=float(path.steps[0, -1]),
        inverse_mass_matrix=draws.root @ draws.root.T,
        dense_mass=True,
        target_accept_prob=draws.target_accept,
    )
    mcmc = _Resumable(sampler, draws, num_warmup=warmup, num_samples=length, num_chains=chains)
    states = {
        "z": sites_at(draws, path.points.position, path.points.image),
        **path.statistics._asdict(),
        "diverging": path.statistics.diverging > 0,
        "num_steps": path.statistics.num_steps.astype(np.int32),
        "potential_energy": path.points.potential,
    }
    mcmc._states, mcmc._last_state = states, _last_state(draws, warmup)
    mcmc.transfer_states_to_host()
    return mcmc


def _potential(target: Target, whole: np.ndarray, moving: Array) -> Array:
    """Return the potential where `moving` replaces the sampled entries of the position `whole`."""
    law, data = Law(*map(jnp.asarray, target.law)), Data(*map(jnp.asarray, target.data))
    position = jnp.asarray(whole).at[np.flatnonzero(target.moving)].set(moving)
    return jax.jit(potential, static_argnums=0)(target.chart, law, data, position)[0]


def _last_state(draws: Draws, warmup: int) -> HMCState:
    """Return each chain's last state. That of a lone chain has no axis for the chains."""
    path, moving = draws.path, draws.target.moving
    chains, length = path.steps.shape
    key, begin = jax.random.PRNGKey(0), warmup_adapter(warmup, dense_mass=True)[0]
    tuned = begin((np.zeros(moving.sum()),), key, path.steps[0, -1], draws.root @ draws.root.T)
    shared = jax.tree.map(lambda a: np.stack([a] * chains), (warmup + length, tuned))
    state = HMCState(
        i=shared[0],
        z=path.points.position[:, -1, moving],
        z_grad=path.points.gradient[:, -1, moving],
        potential_energy=path.points.potential[:, -1],
        energy=path.statistics.energy[:, -1],
        r=None,
        trajectory_length=None,
        num_steps=path.statistics.num_steps[:, -1].astype(int),
        accept_prob=path.statistics.accept_prob[:, -1],
        mean_accept_prob=path.statistics.accept_prob.mean(axis=1),
        diverging=path.statistics.diverging[:, -1] > 0,
        adapt_state=shared[1],
        rng_key=np.asarray(jax.random.split(key, chains)),
    )
    return state if chains > 1 else jax.tree.map(lambda a: a[0], state)
