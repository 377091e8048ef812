"""Our NUTS kernel against BlackJAX's, in our loop and on our density.

Each line is the first `bayes.sample` of a fresh process with an empty disk cache, in processor
time, imports included, with effective sample sizes averaged over four seeds.

BlackJAX gets every saving that we found: our leapfrog, so that the density is compiled once and no
metric is factorised, and momenta drawn on the host.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

CASES = [("us_rates", (1, 1)), ("nag", (1, 0))]
SEEDS = range(1, 5)


def blackjax_transition(density, start, root, step, depth, noise):
    import jax
    import jax.numpy as jnp
    from blackjax.mcmc.integrators import IntegratorState
    from blackjax.mcmc.nuts import iterative_nuts_proposal

    from jaxvarma._bayes import nuts

    def state_of(point, momentum):
        return IntegratorState(point.position, momentum, -point.potential, point)

    def leapfrog(state, step):
        end = nuts._End(state.logdensity_grad, state.momentum)
        return state_of(*nuts._leapfrog(density, end, root, step))

    propose = iterative_nuts_proposal(
        leapfrog, lambda p, **_: (p * p).sum() / 2, nuts._has_turned, nuts.DEEPEST
    )
    key = jax.random.wrap_key_data((noise.directions[:2] * 2**32).astype(jnp.uint32))
    # A step of zero asks for one evaluation, which a start of enormous density forces.
    start = start._replace(potential=jnp.where(step == 0, -1e300, start.potential))
    drawn, info = propose(key, state_of(start, noise.momentum), step * (0.85 + 0.3 * noise.jitter))
    ends = info.trajectory_leftmost_state, info.trajectory_rightmost_state
    last = nuts._chosen(ends[0].logdensity == 1e300, ends[1], ends[0])
    point = nuts._chosen(step == 0, last, drawn).logdensity_grad
    counts = info.is_divergent, info.energy, info.num_integration_steps, info.acceptance_rate
    return point, nuts.Statistics(*counts)


def measure(kernel, case):
    import jaxvarma as jv
    from jaxvarma import bayes
    from jaxvarma._bayes import target

    warnings.simplefilter("ignore", jv.FitWarning)
    if kernel == "blackjax":
        target.transition = blackjax_transition
    name, order = CASES[case]
    y = jv.read_series(Path(__file__).parents[1] / "data" / f"{name}.csv")
    runs = []
    for seed in SEEDS:
        began = time.process_time() if runs else 0
        posterior = bayes.sample(y, order, seed=seed, progress=False)
        seconds, ess = time.process_time() - began, posterior.table().ess
        runs.append([seconds, ess.min(), ess.median()])
    print(json.dumps(runs))


def main():
    import numpy as np

    from benchmarks.common import header, row

    header("data", "kernel", "first call, s", "later, s", "least ESS", "median ESS", "least / s")
    for case, (name, order) in enumerate(CASES):
        for kernel in ("ours", "blackjax"):
            command = [sys.executable, "-m", "benchmarks.bayes_kernel", kernel, str(case)]
            output = subprocess.check_output(command, env=os.environ | {"JAXVARMA_CACHE": "off"})
            seconds, least, median = np.array(json.loads(output)).T
            figures = seconds[0], seconds[1:].mean(), least.mean(), median.mean()
            row(f"{name} {order}", kernel, *figures, least.mean() / seconds[0])


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2])) if sys.argv[1:] else main()
