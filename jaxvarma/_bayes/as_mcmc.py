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
from .density import Law, potential, search_vector
from .draws import Draws, blocks_of, in_units, scales_at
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


def as_mcmc(draws: Draws, warmup: int) -> MCMC:
    """Return an object whose sampler has the same density, step and metric, and so can go on."""
    path, (chains, length) = draws.path, draws.path.steps.shape
    rest = np.where(draws.target.moving, 0, path.points.position[0, 0])
    sampler = _Started(
        path.points.position[0, -1, draws.target.moving],
        potential_fn=partial(_potential, draws.target, rest),
        step_size=float(path.steps[0, -1]),
        inverse_mass_matrix=draws.root @ draws.root.T,
        dense_mass=True,
        target_accept_prob=draws.target_accept,
    )
    mcmc = MCMC(
        sampler,
        num_warmup=warmup,
        num_samples=length,
        num_chains=chains,
        postprocess_fn=partial(_sites_of_one, draws, rest),
        chain_method="sequential",
        progress_bar=False,
    )
    sites = _sites(draws, draws.x, draws.scales)
    states = {
        "z": {key: v.reshape(chains, length, *v.shape[1:]) for key, v in sites.items()},
        **path.statistics._asdict(),
        "diverging": path.statistics.diverging > 0,
        "num_steps": path.statistics.num_steps.astype(np.int32),
        "potential_energy": path.points.potential,
    }
    vars(mcmc).update(_states=states, _last_state=_last_state(draws, warmup), _args=(), _kwargs={})
    mcmc.transfer_states_to_host()
    return mcmc


def _sites(draws: Draws, x: np.ndarray, scales: np.ndarray) -> dict[str, np.ndarray]:
    return blocks_of(draws.model, x) | ({"shrink": scales} if scales.size else {})


def _position(target: Target, rest: np.ndarray, moving: Array) -> Array:
    return jnp.asarray(rest).at[np.flatnonzero(target.moving)].set(moving)


def _potential(target: Target, rest: np.ndarray, moving: Array) -> Array:
    law, data = Law(*map(jnp.asarray, target.law)), Data(*map(jnp.asarray, target.data))
    position = _position(target, rest, moving)
    return jax.jit(potential, static_argnums=0)(target.chart, law, data, position)[0]


def _sites_of_one(draws: Draws, rest: np.ndarray, moving: Array) -> dict[str, Array]:
    """The user's units are known only on the host, so NumPyro's own runs call back to it."""
    target = draws.target

    def on_host(position: np.ndarray, searched: np.ndarray) -> dict[str, np.ndarray]:
        x = in_units(target, np.asarray(searched)[None])
        sites = _sites(draws, x, scales_at(target, np.asarray(position)[None]))
        return {key: value[0] for key, value in sites.items()}

    position = _position(target, rest, moving)
    searched = search_vector(target.chart, Law(*map(jnp.asarray, target.law)), position)[0]
    like = on_host(rest, np.zeros(len(searched)))
    return jax.pure_callback(on_host, like, position, searched, vmap_method="sequential")


def _last_state(draws: Draws, warmup: int) -> HMCState:
    """Return each chain's last state. That of a lone chain has no axis for the chains."""
    path, moving = draws.path, draws.target.moving
    chains, length = path.steps.shape
    key, begin = jax.random.PRNGKey(0), warmup_adapter(warmup, dense_mass=True)[0]
    tuned = begin((np.zeros(moving.sum()),), key, path.steps[0, -1], draws.root @ draws.root.T)
    shared = jax.tree.map(lambda a: np.stack([a] * chains), (warmup + length, tuned, key))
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
        rng_key=shared[2],
    )
    return state if chains > 1 else jax.tree.map(lambda a: a[0], state)
