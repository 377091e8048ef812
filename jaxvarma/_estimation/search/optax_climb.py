"""A local search by any optax optimizer, in place of the built-in BFGS."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from ..._runtime.compiler import own_settings
from ..likelihood.objective import objective, value_and_gradient
from ..likelihood.plan import Data, Plan
from .bfgs import Goal, Stop, Tally
from .climb import Climb, Climbers, evaluate

_WINDOW = 500  # steps that may pass with no gain
_MOST_HALVINGS = 40


@dataclass(frozen=True)
class OptaxClimb(Climb):
    """The optimizer minimises minus the log-likelihood per row, from zero, in coordinates where
    the Hessian is about the identity. A step that leaves the admissible region is halved.
    """

    optimizer: Any = None

    def advance(self, c: Climbers, jobs: np.ndarray, barrier: float, budget: np.ndarray) -> None:
        if len(new := jobs[c.tally.scored_value[jobs] == np.inf]):
            scored = evaluate(self.problem, c.members[new], c.x[new], c.free[new])
            c.inverse[new], c.tally.scored_value[new] = scored.inverse, scored.tally.value
        with own_settings():
            for j in jobs[c.tally.stop[jobs] == Stop.RUNNING]:
                self._advance_one(c, j, barrier, budget[j])

    def _advance_one(self, c: Climbers, j: int, barrier: float, budget: float) -> None:
        plan, t, free = self.problem.plan, c.tally, self.problem.model.free
        data = Data(*(jax.device_put(a[c.members[j]].astype(float)) for a in self.problem.data))
        n, origin = float(data.length), c.x[j].copy()
        sizes, directions = np.linalg.eigh(c.inverse[j])
        basis = free[:, None] * directions * np.sqrt(n * np.maximum(sizes, 0))
        z, step = np.zeros(len(origin)), np.zeros(len(origin))
        state, idle, halvings = self.optimizer.init(jax.device_put(z)), 0, 0
        while t.stop[j] == Stop.RUNNING and t.evaluations[j] < budget:
            x = origin + basis @ (z + step)
            found = value_and_gradient(plan, x, np.float64(barrier), data)
            (value, deviance), gradient = jax.device_get(found)
            t.evaluations[j] += 1
            if not np.isfinite(value + gradient.sum()):
                step, halvings = step / 2, halvings + 1
                if halvings > _MOST_HALVINGS:
                    t.stop[j] = Stop.STUCK if t.value[j] < np.inf else Stop.INADMISSIBLE
                continue
            z, halvings, idle = z + step, 0, 0 if value < t.value[j] - 1e-7 else idle + 1
            if value <= t.value[j] + 1e-10:
                c.x[j], c.gradient[j], t.value[j], t.deviance[j] = x, gradient, value, deviance
                if gradient @ c.inverse[j] @ gradient < Goal(*c.goals[j]).tolerance:
                    t.stop[j] = Stop.CONVERGED
                    return
            if idle > _WINDOW:
                t.stop[j] = Stop.STUCK
                return
            frame = (origin, basis, barrier, data)
            moved = _stepper(self.optimizer, plan)(frame, z, value / n, gradient @ basis / n, state)
            step, state = np.asarray(moved[0]), moved[1]
            t.evaluations[j] += int(moved[2])
            t.iterations[j] += 1
            if self.watcher and t.iterations[j] % self.interval == 0:
                self.watcher(Tally(*c.table[j]), c.gradient[j])


@functools.lru_cache(maxsize=4)
def _stepper(optimizer: Any, plan: Plan) -> Any:
    """Return a compiled update that also counts the evaluations of its line search."""
    import optax

    def step(frame: tuple, z: Array, value: Array, slope: Array, state: Any) -> tuple:
        origin, basis, barrier, data = frame

        def per_row(z: Array) -> Array:
            return objective(plan, origin + basis @ z, barrier, data)[0] / data.length

        update = optax.with_extra_args_support(optimizer).update
        change, state = update(slope, state, z, value=value, grad=slope, value_fn=per_row)
        return change, state, optax.tree_utils.tree_get(state, "num_linesearch_steps", 0)

    return jax.jit(step)
