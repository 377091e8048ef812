"""The posterior density of a position, and one compiled program that runs NUTS on it.

A position has an entry for each of the vector's. With `shrink` it then has, for each group, the
logarithm of its scale over the first guess. Most entries stand for themselves, but:

- a `mapped` lag polynomial is `stable_polynomial` of the free matrices `stretch sinh(position)`;
- `sigma` has the logarithms of the standard deviations, and the inverse tanh of correlations;
- `mu` is measured in its standard errors given the AR part, which grow without bound near a unit
  root, and would otherwise make a funnel.

The No-U-Turn sampler (Hoffman and Gelman, 2014) is BlackJAX's kernel. It gets our own leapfrog step
and metric, so that the density is compiled only once and the program needs no LAPACK. Momenta are
standard normal, and `root` turns them into velocities.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from blackjax.mcmc.hmc import HMCState
from blackjax.mcmc.integrators import IntegratorState
from blackjax.mcmc.metrics import default_metric
from jax import Array, lax
from numpyro.distributions import Distribution, constraints

from .._core.ansley_kohn import stable_polynomial
from .._core.linalg import Numbers, cholesky_pair, log_determinant, matmul, resize_rows, sandwich
from .._core.polynomials import is_stable
from .._model.forms.base import Form
from .._model.forms.custom import CustomForm, digest_of
from .._model.structure import AR_KEYS, Structure
from .._optimize.layouts import Data, Plan, reduced_vector
from .._optimize.objective import reduced_loglike
from .._optimize.problem import Problem
from .._runtime.compiler import CompilationKey, unpack
from .._runtime.jobs import Runner

LogDensity = Callable[[dict[str, Array]], Array]
_INTERVALS = constraints.interval, constraints.greater_than, constraints.less_than
_DIVERGENT = 1000  # a rise in energy
_UNBEATABLE = 1e300  # a log density
Tree = TypeVar("Tree")
_MOST_AT_ONCE = 32  # transitions
_EVALUATIONS_PER_TRANSITION = 100  # roughly
_SECONDS_AT_ONCE = 1.0  # by `Problem.seconds`, before Python looks for Ctrl-C


@dataclass(frozen=True)
class OwnPrior:
    """Two of these are equal, and so share programs, if their functions have the same digest."""

    digest: str
    function: LogDensity = field(compare=False, repr=False)


def own_prior(form: CustomForm, given: LogDensity | Mapping[str, object]) -> OwnPrior:
    """Return the prior of a log density, or of a NumPyro distribution for each array."""
    function = given if callable(given) else partial(_log_density, _checked_priors(form, given))

    def checked(arrays: dict[str, Array]) -> Array:
        value = function(arrays)
        if value is None or jnp.shape(value) != ():
            found = None if value is None else f"shape {jnp.shape(value)}"
            raise ValueError(f"prior must return one number, a log density, not {found}")
        return jnp.asarray(value, float)

    with jax.enable_x64(True):
        digest = digest_of(checked, dict(form.start), "prior")
        if not np.isfinite(checked(jax.device_put(dict(form.start)))):
            raise ValueError("prior gives Custom's start no density: move start into its support")
    return OwnPrior(digest, checked)


def _checked_priors(form: CustomForm, given: Mapping[str, Any]) -> dict[str, Distribution]:
    for key, shape in form.own_shapes:
        dist = given.get(key)
        if not isinstance(dist, Distribution):
            raise ValueError(
                f"Custom needs a prior of your own, and {key!r} has none: pass prior as a dict "
                "with a NumPyro distribution for each key of start, or as a function from such a "
                "dict of arrays to their log density"
            )
        sizes = zip(dist.shape()[::-1], shape[::-1], strict=False)
        if len(dist.shape()) > len(shape) or any(size not in (1, full) for size, full in sizes):
            raise ValueError(f"prior[{key!r}] has shape {dist.shape()}, but the array has {shape}")
        support = dist.support
        while isinstance(support, constraints.independent):
            support = support.base_constraint
        if not isinstance(support, (type(constraints.real), *_INTERVALS)):
            raise ValueError(
                f"prior[{key!r}] must be a distribution on real numbers or an interval, not on "
                f"{support}: have Custom's function make such a value from free numbers"
            )
        if not np.all(support(form.start[key])):
            raise ValueError(f"start[{key!r}] lies outside its prior: move start into its support")
    return {key: given[key] for key, _ in form.own_shapes}


def _log_density(priors: dict[str, Distribution], arrays: dict[str, Array]) -> Array:
    total = jnp.zeros(())
    for key, dist in priors.items():
        total += jnp.where(dist.support(arrays[key]), dist.log_prob(arrays[key]), -jnp.inf).sum()
    return total


class Chart(NamedTuple):
    """All that a compiled density depends on, besides the shapes of its arrays."""

    plan: Plan
    mapped: tuple[str, ...]
    partial_correlations: bool  # They keep `sigma` positive, but cannot hold a covariance fixed.
    own_prior: OwnPrior | None
    libraries: tuple[str, ...] = (blackjax.__version__, numpyro.__version__)


class PriorTable(NamedTuple, Generic[Numbers]):
    """The numbers of a prior. An entry `z` of the position has the density

        exp(power z - rate exp(speed z)) / cosh(z)^(2 taper)

    which covers the logarithm of a half-normal, gamma or inverse gamma variable, and the inverse
    tanh of a symmetric beta one. Entries of the search vector `x` are also normal: `x + shift x`
    has the mean `loc`, and `precision` where its group's scale is the first guess.
    """

    power: Numbers
    rate: Numbers
    speed: Numbers
    taper: Numbers
    fixed: Numbers  # from here on, for each entry of `x`; NaN where free
    stretch: Numbers
    loc: Numbers
    precision: Numbers
    looseness: Numbers  # the power of its group's scale that an entry moves with, from 0 to 1
    groups: Numbers  # (size, groups), 1 where an entry belongs; empty without `shrink`
    shift: Numbers  # (size, size), or empty
    on_mean: Numbers  # (m, m): the information on `phi(1) mu`; empty if `mu` stands for itself


class Point(NamedTuple, Generic[Numbers]):
    """A position, with the density's value and gradient there."""

    position: Numbers
    potential: Numbers  # minus the log density; infinite outside its support
    gradient: Numbers  # of the potential
    image: Numbers  # the search vector at this position


def potential(
    chart: Chart, prior: PriorTable[Array], data: Data[Array], position: Array
) -> tuple[Array, Array]:
    """Return minus the log posterior, infinite where inadmissible; and the search vector."""
    plan, s = chart.plan, chart.plan.structure
    x, log_volume = search_vector(chart, prior, position)
    reduced = reduced_vector(plan, x, data.frame)
    value = -_log_prior(prior, position, x) - log_volume - reduced_loglike(plan, reduced, data)
    value -= sum(part.log_prior(*own) for part, *own in s.shocks.by_part(x, data.held))
    if chart.own_prior:
        value -= chart.own_prior.function({key: plan.form.block(x, key) for key in plan.form.own})
    is_admissible = jnp.isfinite(value)
    for key in s.factors:
        if key not in chart.mapped:
            is_admissible &= is_stable(s.block(reduced, key))
    return jnp.where(is_admissible, value, jnp.inf), x


def search_vector(
    chart: Chart, prior: PriorTable[Array], position: Array
) -> tuple[Array, Array | float]:
    """Return the search vector that a position stands for, and the log Jacobian of its `mu`."""
    form = chart.plan.form
    z = position[: form.size]
    if prior.groups.size:
        z = prior.loc + jnp.exp(prior.looseness * _log_scales(prior, position)) * (z - prior.loc)
    if "sigma" not in form.shared:
        return z, 0.0
    blocks = {key: z[form.slices[key]] for key in form.keys}
    place = form.slices["sigma"]
    blocks["sigma"], root = _sigma(chart, z[place], prior.fixed[place])
    if chart.mapped:
        # Zero matrices change nothing, so all the polynomials can go through one recursion.
        free, lags = prior.stretch * jnp.sinh(z), max(form.shapes[key][0] for key in chart.mapped)
        stack = jnp.stack([resize_rows(form.block(free, key), lags) for key in chart.mapped])
        polynomials = jax.vmap(stable_polynomial, (0, None))(stack, root)
        for i, key in enumerate(chart.mapped):
            blocks[key] = polynomials[i, : form.shapes[key][0]].ravel()
    log_volume: Array | float = 0.0
    if prior.on_mean.size:
        blocks["mu"], log_volume = _mean(form, prior, blocks)
    return jnp.concatenate(list(blocks.values())), log_volume


def _mean(form: Form, prior: PriorTable[Array], blocks: dict[str, Array]) -> tuple[Array, Array]:
    """Return `mu` from its standardised value. The data's own mean is zero in a search vector."""
    m, place = form.structure.m, form.slices["mu"]
    sums = (jnp.eye(m) - blocks[k].reshape(-1, m, m).sum(axis=0) for k in AR_KEYS if k in blocks)
    gain, precision = reduce(matmul, sums), prior.precision[place, None]
    inverse = cholesky_pair(sandwich(gain.T, prior.on_mean) + precision * np.eye(m))[1]
    pull = matmul(inverse, precision * prior.loc[place, None])
    return matmul(inverse.T, blocks["mu"][:, None] + pull)[:, 0], log_determinant(inverse) / 2


def _sigma(chart: Chart, z: Array, fixed: Array) -> tuple[Array, Array]:
    """Return the stored entries of `sigma`, and its Cholesky factor."""
    s = chart.plan.structure
    entries, identity = _square(s, z), np.eye(s.m)
    deviations = jnp.exp((entries * identity).sum(axis=1, keepdims=True))
    below = entries * np.tri(s.m, k=-1)
    if chart.partial_correlations:
        left = jnp.exp(-matmul(_log_cosh(below), jnp.asarray(np.tri(s.m, k=-1).T)))
        root = deviations * (jnp.tanh(below) + identity) * left
        return _stored(s, matmul(root, root.T)), root
    sigma = deviations * (jnp.tanh(below) + identity) * deviations.T
    stored = jnp.where(jnp.isnan(fixed), _stored(s, sigma), fixed)
    return stored, cholesky_pair(_square(s, stored))[0]


def _square(s: Structure, stored: Array) -> Array:
    return matmul(jnp.asarray(s.duplication, stored.dtype), stored[:, None]).reshape(s.m, s.m)


def _stored(s: Structure, square: Array) -> Array:
    """Return the lower triangle, with no gather, whose derivative would be a slow scatter."""
    lower = s.duplication * np.tri(s.m).reshape(-1, 1)
    return matmul(square.reshape(1, -1), jnp.asarray(lower))[0]


def _log_prior(prior: PriorTable[Array], position: Array, x: Array) -> Array:
    own = prior.power * position - prior.rate * jnp.exp(prior.speed * position)
    total = (own - 2 * prior.taper * _log_cosh(position)).sum()
    if prior.shift.size:
        x = x + matmul(prior.shift, x[:, None])[:, 0]
    squares = prior.precision * (x - prior.loc) ** 2
    if not prior.groups.size:
        return total - squares.sum() / 2
    logs = _log_scales(prior, position)
    return total - (squares * jnp.exp(-2 * logs) / 2 + (1 - prior.looseness) * logs).sum()


def _log_scales(prior: PriorTable[Array], position: Array) -> Array:
    """Return the logarithm of each entry's scale over its first guess; zero outside the groups."""
    return (prior.groups * position[len(prior.groups) :]).sum(axis=1)


def _log_cosh(z: Array) -> Array:
    size = jnp.abs(z)
    return size + jnp.log1p(jnp.exp(-2 * size)) - np.log(2)


class Variates(NamedTuple, Generic[Numbers]):
    """The random numbers of one transition. All but the first are uniform on (0, 1)."""

    momentum: Numbers
    jitter: Numbers  # of the step size, which keeps trajectories from resonating
    key: Numbers  # (2,): seeds the kernel's own choices


class Statistics(NamedTuple, Generic[Numbers]):
    """What happened in one transition, under NumPyro's names."""

    diverging: Numbers
    energy: Numbers
    num_steps: Numbers
    accept_prob: Numbers


class _Leaf(NamedTuple):
    """What the kernel carries along in place of a gradient, which only the leapfrog step reads."""

    point: Point[Array]
    is_past_edge: Array  # A step of ordinary length has left the support.


Density = Callable[[Array], Point[Array]]


def transition(
    density: Density, has_edge: bool, start: Point[Array], root: Array, step: Array, noise: Variates
) -> tuple[Point[Array], Statistics[Array]]:
    """Return the next point of a chain. With a `step` of zero, evaluate the density at `start`.

    A density that is not finite is a divergence, with one exception. If the support `has_edge`, an
    ordinary step across it just ends the trajectory, and does not lower the rate of acceptance.
    """

    def leapfrog(state: IntegratorState, step: Array) -> IntegratorState:
        here = state.logdensity_grad.point
        half = state.momentum - step / 2 * matmul(here.gradient[None], root)[0]
        point = density(here.position + step * matmul(root, half[:, None])[:, 0])
        momentum = half - step / 2 * matmul(point.gradient[None], root)[0]
        # In a normal density that matched the metric, a longer move would itself be a divergence.
        is_ordinary = ((step * half) ** 2).sum() / 2 < _DIVERGENT
        leaf = _Leaf(point, has_edge & is_ordinary & (point.potential == jnp.inf))
        return IntegratorState(point.position, momentum, -point.potential, leaf)

    # Nothing compares with an unbeatable start, so that trajectory ends after one evaluation.
    log_density = jnp.where(step == 0, _UNBEATABLE, -start.potential)
    key = jax.random.wrap_key_data((noise.key * 2**32).astype(jnp.uint32), impl="threefry2x32")
    metric = default_metric(jnp.ones(len(noise.momentum)))
    drawn, info = blackjax.nuts.build_kernel(lambda *_: leapfrog, _DIVERGENT)(
        key,
        HMCState(start.position, log_density, _Leaf(start, jnp.array(False))),
        density,
        step * (0.85 + 0.3 * noise.jitter),
        metric._replace(sample_momentum=lambda *_: noise.momentum),  # It is already drawn.
    )
    left, right = info.trajectory_leftmost_state, info.trajectory_rightmost_state
    evaluated = _chosen(left.logdensity == _UNBEATABLE, right, left)
    point = _chosen(step == 0, evaluated.logdensity_grad, drawn.logdensity_grad).point
    met_edge = left.logdensity_grad.is_past_edge | right.logdensity_grad.is_past_edge
    steps = info.num_integration_steps
    accept_prob = info.acceptance_rate * steps / jnp.maximum(steps - met_edge, 1)
    return point, Statistics(info.is_divergent & ~met_edge, info.energy, steps, accept_prob)


def _chosen(condition: Array, if_so: Tree, otherwise: Tree) -> Tree:
    return jax.tree.map(lambda a, b: lax.select(condition, a, b), if_so, otherwise)


class Path(NamedTuple):
    """Consecutive transitions of one chain. Every array leads with them."""

    points: Point[np.ndarray]
    statistics: Statistics[np.ndarray]
    steps: np.ndarray  # the step size after each

    @property
    def last(self) -> Point[np.ndarray]:
        return Point(*(part[-1] for part in self.points))


@dataclass(frozen=True)
class Target:
    """The posterior of one series."""

    problem: Problem
    chart: Chart
    prior: PriorTable[np.ndarray]

    @cached_property
    def data(self) -> Data[np.ndarray]:
        """The member's arrays, without the search's own prior."""
        data = self.problem.data
        return Data(*(array[0] for array in data._replace(prior=data.prior[..., :0])))

    @cached_property
    def moving(self) -> np.ndarray:
        """Which entries of a position are sampled."""
        return np.append(np.isnan(self.prior.fixed), self.prior.groups.any(axis=0))

    @property
    def at_once(self) -> int:
        """The most transitions that one `run` should make."""
        affordable = _SECONDS_AT_ONCE / (_EVALUATIONS_PER_TRANSITION * self.problem.seconds)
        return int(np.clip(affordable, 1, _MOST_AT_ONCE))

    @property
    def key(self) -> CompilationKey:
        """What there is to compile."""
        return self._runner.key(tuple(map(np.shape, self._still(np.zeros(len(self.moving))))))

    def at(self, position: np.ndarray) -> Point[np.ndarray]:
        """Evaluate the density."""
        return self._run(self._still(position), 1).last

    def run(
        self,
        start: Point[np.ndarray],
        root: np.ndarray,
        step: float,
        gains: np.ndarray,
        target_accept: float,
        rng: np.random.Generator,
    ) -> Path:
        """Make a transition for each of `gains`, with velocities of covariance `root root'`.

        After each, the logarithm of the step rises by its gain times the excess acceptance.
        """
        count, size, moving = len(gains), len(self.moving), np.flatnonzero(self.moving)
        whole, noise = np.zeros((size, size)), Variates(*map(np.zeros_like, self._zeros))
        whole[np.ix_(moving, moving)] = root
        noise.momentum[:count, moving] = rng.standard_normal((count, len(moving)))
        for uniform in noise[1:]:
            rng.random(out=uniform[:count])
        controls = np.array([count, step, target_accept])
        return self._run([controls, np.resize(gains, _MOST_AT_ONCE), whole, *start, *noise], count)

    @cached_property
    def _runner(self) -> Runner:
        arrays = [array[None] for array in (*self.prior, *self.data)]
        runner = self.problem.runner(sampling_kernel)
        return replace(runner, setting=self.chart, member_arrays=arrays, job_seconds=0.0)

    @cached_property
    def _zeros(self) -> Variates[np.ndarray]:
        shapes = ((len(self.moving),), (), (2,))
        return Variates(*(np.zeros((_MOST_AT_ONCE, *shape)) for shape in shapes))

    def _still(self, position: np.ndarray) -> list[np.ndarray]:
        """Return the job of one step of size zero."""
        size, controls = len(position), np.array([1.0, 0, 0])
        start = Point(position, np.zeros(()), np.zeros(size), np.zeros(len(self.prior.fixed)))
        return [controls, np.zeros(_MOST_AT_ONCE), np.zeros((size, size)), *start, *self._zeros]

    def _run(self, job: list[np.ndarray], count: int) -> Path:
        (table,) = self._runner(np.zeros(1, int), *(np.asarray(array)[None] for array in job))
        size = (len(self.moving),)
        parts = unpack(table[0, :count], (size, (), size, self.prior.fixed.shape, *[()] * 5))
        return Path(Point(*parts[:4]), Statistics(*parts[4:8]), parts[8])


def sampling_kernel(
    chart: Chart, controls: Array, gains: Array, root: Array, *arrays: Array
) -> tuple[Array]:
    """Return a row for each transition: the fields of a `Path`, side by side."""
    rest = iter(arrays)
    start = Point(*islice(rest, len(Point._fields)))
    noise = Variates(*islice(rest, len(Variates._fields)))
    prior, data = PriorTable(*islice(rest, len(PriorTable._fields))), Data(*rest)
    count, first_step, target_accept = controls
    # If no position lies outside the support, an infinity is an overflow.
    is_all_mapped = set(chart.plan.structure.factors) <= set(chart.mapped)
    has_edge = not (is_all_mapped and chart.partial_correlations and chart.own_prior is None)
    State = tuple[Point[Array], Array, Array]

    def density(position: Array) -> Point[Array]:
        (value, x), gradient = jax.value_and_grad(potential, 3, True)(chart, prior, data, position)
        return Point(position, value, gradient, x)

    def advance(i: Array, state: State) -> State:
        point, step, table = state
        take = partial(lax.dynamic_index_in_dim, index=i, keepdims=False)
        own = jax.tree.map(take, noise)
        point, statistics = transition(density, has_edge, point, root, step, own)
        step *= jnp.exp(take(gains) * (statistics.accept_prob - target_accept))
        row = jnp.concatenate([a.astype(float).ravel() for a in (*point, *statistics, step)])
        return point, step, lax.dynamic_update_index_in_dim(table, row, i, 0)

    table = jnp.zeros((len(gains), sum(a.size for a in start) + len(Statistics._fields) + 1))
    state = (start, first_step, table)
    return (lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), advance, state)[2],)
