"""A posterior as one compiled program, which both evaluates the density and runs the sampler."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._estimation.likelihood.plan import Data
from .._estimation.likelihood.problem import Problem
from .._runtime.compiler import Recipe, unpack
from .._runtime.jobs import Runner
from .density import Chart, PriorTable, point_at
from .nuts import Point, Statistics, Variates, transition

_MOST_AT_ONCE = 32  # transitions
_EVALUATIONS_PER_TRANSITION = 100  # roughly
_SECONDS_AT_ONCE = 1.0  # by `Problem.seconds`, before Python looks for Ctrl-C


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
    law: PriorTable[np.ndarray]

    @cached_property
    def data(self) -> Data[np.ndarray]:
        """The member's arrays, without the search's own prior."""
        data = self.problem.data
        return Data(*(array[0] for array in data._replace(prior=data.prior[..., :0])))

    @cached_property
    def moving(self) -> np.ndarray:
        """Which entries of a position are sampled."""
        return np.append(np.isnan(self.law.fixed), self.law.groups.any(axis=0))

    @property
    def at_once(self) -> int:
        """The most transitions that one `run` should make."""
        affordable = _SECONDS_AT_ONCE / (_EVALUATIONS_PER_TRANSITION * self.problem.seconds)
        return int(np.clip(affordable, 1, _MOST_AT_ONCE))

    @property
    def recipe(self) -> Recipe:
        """What there is to compile."""
        return self._runner.recipe(tuple(map(np.shape, self._still(np.zeros(len(self.moving))))))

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
        whole, noise = np.zeros((size, size)), Variates(*map(np.zeros_like, self._silence))
        whole[np.ix_(moving, moving)] = root
        noise.momentum[:count, moving] = rng.standard_normal((count, len(moving)))
        for uniform in noise[1:]:
            rng.random(out=uniform[:count])
        controls = np.array([count, step, target_accept])
        return self._run([controls, np.resize(gains, _MOST_AT_ONCE), whole, *start, *noise], count)

    @cached_property
    def _runner(self) -> Runner:
        arrays = [array[None] for array in (*self.law, *self.data)]
        runner = self.problem.runner(sampling_kernel)
        return replace(runner, setting=self.chart, member_arrays=arrays, job_seconds=0.0)

    @cached_property
    def _silence(self) -> Variates[np.ndarray]:
        shapes = ((len(self.moving),), (), (2,))
        return Variates(*(np.zeros((_MOST_AT_ONCE, *shape)) for shape in shapes))

    def _still(self, position: np.ndarray) -> list[np.ndarray]:
        """Return the job of one step of size zero."""
        size, controls = len(position), np.array([1.0, 0, 0])
        start = Point(position, np.zeros(()), np.zeros(size), np.zeros(len(self.law.fixed)))
        return [controls, np.zeros(_MOST_AT_ONCE), np.zeros((size, size)), *start, *self._silence]

    def _run(self, job: list[np.ndarray], count: int) -> Path:
        (table,) = self._runner(np.zeros(1, int), *(np.asarray(array)[None] for array in job))
        size = (len(self.moving),)
        parts = unpack(table[0, :count], (size, (), size, self.law.fixed.shape, *[()] * 5))
        return Path(Point(*parts[:4]), Statistics(*parts[4:8]), parts[8])


def _has_edge(chart: Chart) -> bool:
    """Whether some positions lie outside the support. If none do, an infinity is an overflow."""
    is_all_mapped = set(chart.plan.structure.factors) <= set(chart.mapped)
    return not (is_all_mapped and chart.partial_correlations and chart.own_prior is None)


def sampling_kernel(
    chart: Chart, controls: Array, gains: Array, root: Array, *arrays: Array
) -> tuple[Array]:
    """Return a row for each transition: the fields of a `Path`, side by side."""
    rest = iter(arrays)
    start, noise = (
        Point(*islice(rest, len(Point._fields))),
        Variates(*islice(rest, len(Variates._fields))),
    )
    law, data = PriorTable(*islice(rest, len(PriorTable._fields))), Data(*rest)
    count, first_step, target_accept = controls
    density = partial(point_at, chart, law, data)
    State = tuple[Point[Array], Array, Array]

    def advance(i: Array, state: State) -> State:
        point, step, table = state
        take = partial(lax.dynamic_index_in_dim, index=i, keepdims=False)
        own_noise = jax.tree.map(take, noise)
        point, statistics = transition(density, _has_edge(chart), point, root, step, own_noise)
        step *= jnp.exp(take(gains) * (statistics.accept_prob - target_accept))
        row = jnp.concatenate([a.astype(float).ravel() for a in (*point, *statistics, step)])
        return point, step, lax.dynamic_update_index_in_dim(table, row, i, 0)

    table = jnp.zeros((len(gains), sum(a.size for a in start) + len(Statistics._fields) + 1))
    state = (start, first_step, table)
    return (lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), advance, state)[2],)
