"""Effective samples per second, against dynamax: `python -m benchmarks.bayes_speed`.

Model, prior, data, start and NUTS settings are the same; only the likelihood differs. Both sides
take their step size and mass matrix from one warm-up. Compilation and warm-up are not timed.
"""

import argparse
import time

import jax
import numpy as np
import numpyro
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS

import jaxvarma as jv
from jaxvarma import bayes

from .peers import dynamax_loglike

M, N, WARMUP = 2, 200, 1000
TRUTH = jv.Params(
    phi=np.array([[[0.7, 0.2], [-0.1, 0.5]]]),
    theta=np.array([[[-0.4, 0.1], [0.2, -0.3]]]),
    sigma=np.array([[1.0, 0.3], [0.3, 0.8]]),
    mu=np.array([0.5, -0.5]),
)


def with_jaxvarma(y):
    numpyro.sample("y", bayes.VARMA(bayes.prior(M, 1, 1), N), obs=y)


def with_dynamax(y):
    numpyro.factor("y", dynamax_loglike(bayes.prior(M, 1, 1), y))


def chain(model, y, length):
    """Return the first state, and a function that takes `length` steps from any state."""
    kernel = NUTS(model, dense_mass=True, target_accept_prob=0.9)
    first = kernel.init(jax.random.key(1), WARMUP, model_args=(y,), model_kwargs={})
    constrain = kernel.postprocess_fn((y,), {})

    def step(state, _):
        state = kernel.sample(state, (y,), {})
        return state, (constrain(state.z), state.num_steps)

    advance = jax.jit(lambda state: jax.lax.scan(step, state, length=length))
    return first, advance.lower(first).compile()


def measure(advance, state):
    """Return the draws, the seconds, the gradients taken and the smallest effective sample size."""
    began = time.perf_counter()
    sites, steps = jax.device_get(advance(state)[1])
    seconds = time.perf_counter() - began
    draws = jv.Params(*(sites[name] for name in jv.Params._fields))
    return draws, seconds, steps.sum(), min(effective_sample_size(x[None]).min() for x in draws)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    length = parser.parse_args().draws
    jax.config.update("jax_enable_x64", True)
    y = np.asarray(jv.simulate(jax.random.key(0), TRUTH, N))
    state, ours = chain(with_jaxvarma, y, length)
    while state.i < WARMUP:
        state = ours(state)[0]
    theirs = chain(with_dynamax, y, length)[1]

    print(
        "| Likelihood | Seconds | Gradients | Least ESS | ESS per second |\n|---|---|---|---|---|"
    )
    rates = []
    for name, advance in (("jaxvarma", ours), ("dynamax", theirs)):
        draws, seconds, gradients, ess = measure(advance, state)
        rates.append(ess / seconds)
        print(f"| {name} | {seconds:.2f} | {gradients} | {ess:.0f} | {rates[-1]:.1f} |")

    gap = np.abs(jax.lax.map(lambda one: jv.loglike(one, y) - dynamax_loglike(one, y), draws)).max()
    print(f"\nRatio {rates[0] / rates[1]:.1f}; m = {M}, p = q = 1, n = {N}, {length} draws.")
    print(f"Over those draws the two log-likelihoods differ by at most {gap:.1e}.")
    if not gap < 1e-5:
        raise SystemExit("The likelihoods disagree, so the comparison is void.")


if __name__ == "__main__":
    main()
