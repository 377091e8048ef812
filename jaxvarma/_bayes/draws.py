"""The draws of a sampler, and their forms for NumPyro and ArviZ.

As NumPyro's `MCMC`, the chains can be continued by its own NUTS. NumPyro cannot take in a finished
run, so a subclass overrides the public methods that report one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.diagnostics import print_summary
from numpyro.infer import MCMC, NUTS
from numpyro.infer.hmc import HMCState
from numpyro.infer.hmc_util import warmup_adapter

from .._core.params import Params
from .._data.labels import Labels
from .._data.series import Series
from .._families.results import Results
from .._model.model import Model
from .._optimize.status import Estimates, Status
from . import chains as convergence
from .chains import ChainOptions
from .density import Path, Target, potential

_JACOBIAN_NUMBERS = 2**22
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Draws:
    """What any sampler leaves. An array leads with the draws, chain after chain."""

    model: Model
    labels: Labels
    series: Series
    options: ChainOptions  # with the thinning that was used
    x: np.ndarray  # the form's vectors, in the user's units
    scales: np.ndarray  # of the shrinkage prior's groups; of size zero without one
    moving: np.ndarray  # which entries of those two were sampled
    best: np.ndarray  # the form's vector of highest density
    divergences: int
    are_independent: bool

    @property
    def reduced(self) -> np.ndarray:
        """The reduced forms that `x` stands for."""
        return self.x

    @property
    def _best_reduced(self) -> np.ndarray:
        return self.best

    @property
    def names(self) -> list[str]:
        """The labels of what was sampled: the free parameters, and any learned scales."""
        labels = [*self.model.names, *(f"shrink[{group}]" for group in self.model.groups)]
        return list(compress(labels, self.moving))

    @cached_property
    def by_chain(self) -> np.ndarray:
        """Their values, `(chains, draws, names)`."""
        values = np.hstack([self.x, self.scales])[:, self.moving]
        return values.reshape(self.options.chains, self.options.draws, -1)

    @cached_property
    def results(self) -> Results:
        """The best point as a fit, for what takes its names and data from one."""
        estimates = Estimates.blank(1, self.model, False)
        estimates.x[0], estimates.reduced[0] = self.best, self._best_reduced
        estimates.status[0] = Status.CONVERGED
        return Results(self.model, estimates, None, self.labels, self.series)

    @property
    def problems(self) -> list[str]:
        """The signs of poor mixing, and their remedies."""
        if self.are_independent:
            return []
        settings = self.options.thin or 1, self.options.target_accept
        return convergence.problems(self.by_chain, self.names, self.divergences, *settings)


@dataclass(frozen=True, eq=False)
class NutsDraws(Draws):
    """The draws of NUTS, with what it takes to continue the chains."""

    target: Target
    path: Path  # Its arrays lead with the chain, and then the draw.
    root: np.ndarray  # of the sampler's metric

    @cached_property
    def reduced(self) -> np.ndarray:
        form, searched = self.model.form, np.concatenate(self.path.points.image)
        if form.is_reduced:
            return self.x
        pieces = 1 + searched.size * form.structure.size // _JACOBIAN_NUMBERS
        parts = np.array_split(searched, min(pieces, len(searched)))
        convert = self.target.problem.reduced_in_units
        return np.concatenate([convert(part, np.zeros(len(part), int))[0] for part in parts])

    @property
    def _best_reduced(self) -> np.ndarray:
        return self.reduced[self.path.points.potential.argmin()]


def in_units(target: Target, searched: np.ndarray) -> np.ndarray:
    """Return the form's vectors in the user's units, from search vectors."""
    coordinates, members = target.problem.coordinates, np.zeros(len(searched), int)
    return target.chart.plan.form.completed(coordinates.unscaled(searched, members))


def scales_at(target: Target, positions: np.ndarray) -> np.ndarray:
    """Return the scales of the shrinkage prior's groups, from positions."""
    logs, shrinkage = positions[:, len(target.prior.fixed) :], target.problem.model.shrinkage
    return np.exp(logs) * shrinkage.scales if shrinkage and logs.size else logs


def sites_at(draws: NutsDraws, positions: np.ndarray, images: np.ndarray) -> Arrays:
    """Return the sites of positions and their search vectors, which lead with chain and draw."""
    model, target, lead = draws.model, draws.target, positions.shape[:2]
    positions, images = (a.reshape(-1, a.shape[2]) for a in (positions, images))
    sites = model.coefficients(in_units(target, images))
    if model.shrinkage:
        sites["shrink"] = scales_at(target, positions)
    elif model.form.is_reduced and model.free.all() and set(sites) <= set(Params._fields):
        sites |= _raw_sites(target, positions, images)
    return {key: value.reshape(*lead, *value.shape[1:]) for key, value in sites.items()}


def _raw_sites(target: Target, positions: np.ndarray, images: np.ndarray) -> Arrays:
    """Return what `bayes.prior` samples, so that `Predictive` can replay a model that calls it."""
    form, prior = target.chart.plan.form, target.prior
    root = np.linalg.cholesky(form.block(images, "sigma"))
    deviations = np.linalg.norm(root, axis=2)
    sites = {f"{key}_raw": form.block(positions, key) for key in target.chart.mapped}
    sites["sd_raw"] = deviations * np.sqrt(2 * np.diagonal(form.block(prior.rate, "sigma")))
    if form.structure.m > 1:
        sites["corr_root"] = root / deviations[..., None]
    if "mu" in form.keys:
        sites["mu_raw"] = form.block((images - prior.loc) * np.sqrt(prior.precision), "mu")
    return sites


def axes_of(model: Model) -> tuple[dict[str, list], dict[str, list[str]]]:
    """Return ArviZ's `coords` and `dims`."""
    coords: dict[str, list] = {}
    dims = {key: list(model.form.declared[key].axes) for key in model.coefficients(model.fixed)}
    for key, axes in dims.items():
        ticks = model.form.declared[key].ticks(model.series, model.regressors)
        coords |= {axis: list(own) for axis, own in zip(axes, ticks, strict=False)}
    dims = {key: axes for key, axes in dims.items() if axes}
    if model.groups:
        coords["group"], dims["shrink"] = list(model.groups), ["group"]
    return coords, dims


class _Run(NamedTuple):
    """The results of a run. The arrays of the two dicts lead with the chain, and then the draw."""

    samples: Arrays
    extra_fields: Arrays
    last_state: HMCState


class _Started(NUTS):
    """NUTS that needs no `init_params`, because it knows a point of the posterior."""

    def __init__(self, start: np.ndarray, **settings: Any) -> None:
        super().__init__(**settings)
        self.start = start

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any = None, *args: Any, **kwargs: Any
    ) -> HMCState:
        start = self.start if init_params is None else init_params
        return super().init(rng_key, num_warmup, start, *args, **kwargs)


class _Resumable(MCMC):
    """Reports `finished` until it is run. Its own runs are in float64, and have the same sites."""

    # ArviZ's `from_numpyro` reads the arguments of the model here, and there are none.
    _args: tuple = ()
    _kwargs: Mapping[str, Any] = MappingProxyType({})

    def __init__(self, sampler: NUTS, draws: NutsDraws, finished: _Run, **settings: Any) -> None:
        super().__init__(sampler, chain_method="sequential", progress_bar=False, **settings)
        self._draws, self._latest = draws, finished

    def run(self, *args: Any, **kwargs: Any) -> None:
        with jax.enable_x64(True):
            super().run(*args, **kwargs)
        found = super().get_samples(True), super().get_extra_fields(True), super().last_state
        (moved, extra_fields, last_state), target = jax.device_get(found), self._draws.target
        positions = np.tile(self._draws.path.points.position[0, 0], (*moved.shape[:2], 1))
        positions[..., target.moving] = moved
        images = np.empty((*positions.shape[:2], len(target.prior.fixed)))
        for place in np.ndindex(positions.shape[:2]):
            images[place] = target.at(positions[place]).image
        self._latest = _Run(sites_at(self._draws, positions, images), extra_fields, last_state)

    @property
    def last_state(self) -> HMCState:
        return self._latest.last_state

    def get_samples(self, group_by_chain: bool = False) -> Arrays:
        return _copied(self._latest.samples, group_by_chain)

    def get_extra_fields(self, group_by_chain: bool = False) -> Arrays:
        return _copied(self._latest.extra_fields, group_by_chain)

    def print_summary(self, prob: float = 0.9, exclude_deterministic: bool = True) -> None:
        print_summary(self._latest.samples, prob)
        print(f"Number of divergences: {self._latest.extra_fields['diverging'].sum()}")


def _copied(arrays: Arrays, group_by_chain: bool) -> Arrays:
    """Return copies, so that nothing a caller does to them can change the posterior."""
    return jax.tree.map(np.array if group_by_chain else np.concatenate, arrays)


def as_mcmc(draws: NutsDraws) -> MCMC:
    """Return an object whose sampler has the same density, step size and metric."""
    path, (chains, length) = draws.path, draws.path.steps.shape
    sampler = _Started(
        path.points.position[0, -1, draws.target.moving],
        potential_fn=partial(_potential, draws.target, path.points.position[0, 0]),
        step_size=float(path.steps[0, -1]),
        inverse_mass_matrix=draws.root @ draws.root.T,
        dense_mass=True,
        target_accept_prob=draws.options.target_accept,
    )
    extra_fields = path.statistics._asdict() | {
        "diverging": path.statistics.diverging > 0,
        "num_steps": path.statistics.num_steps.astype(np.int32),
        "potential_energy": path.points.potential,
    }
    samples = sites_at(draws, path.points.position, path.points.image)
    with jax.enable_x64(True):
        finished = _Run(samples, extra_fields, _last_state(draws))
    sizes = {"num_warmup": draws.options.warmup, "num_samples": length, "num_chains": chains}
    return _Resumable(sampler, draws, finished, **sizes)


def _potential(target: Target, whole: np.ndarray, moving: Array) -> Array:
    """Return the potential where `moving` replaces the sampled entries of the position `whole`."""
    prior, data = jax.tree.map(jnp.asarray, (target.prior, target.data))
    position = jnp.asarray(whole).at[np.flatnonzero(target.moving)].set(moving)
    return jax.jit(potential, static_argnums=0)(target.chart, prior, data, position)[0]


def _last_state(draws: NutsDraws) -> HMCState:
    """Return each chain's last state. That of a lone chain has no axis for the chains."""
    path, moving, warmup = draws.path, draws.target.moving, draws.options.warmup
    chains, length = path.steps.shape
    key = jax.random.PRNGKey(np.random.default_rng(draws.options.seed).integers(2**63))
    begin = warmup_adapter(warmup, dense_mass=True)[0]
    tuned = begin((np.zeros(moving.sum()),), key, path.steps[0, -1], draws.root @ draws.root.T)
    shared = jax.tree.map(lambda a: np.stack([a] * chains), (warmup + length, tuned))
    state = HMCState(
        i=shared[0],
        z=path.points.position[:, -1, moving],
        z_grad=path.points.gradient[:, -1, moving],
        potential_energy=path.points.potential[:, -1].copy(),
        energy=path.statistics.energy[:, -1].copy(),
        r=None,
        trajectory_length=None,
        num_steps=path.statistics.num_steps[:, -1].astype(int),
        accept_prob=path.statistics.accept_prob[:, -1].copy(),
        mean_accept_prob=path.statistics.accept_prob.mean(axis=1),
        diverging=path.statistics.diverging[:, -1] > 0,
        adapt_state=shared[1],
        rng_key=np.asarray(jax.random.split(key, chains)),
    )
    return state if chains > 1 else jax.tree.map(lambda a: a[0], state)
