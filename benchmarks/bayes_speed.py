"""Effective samples per second, against dynamax: `python -m benchmarks.bayes_speed`.

Model, prior and data are the same throughout, and there is one chain. Compilation and warm-up are
not timed, but the last row does include the starting fit and the warm-up. The two rows for
NumPyro's NUTS differ only in the likelihood: they share a start, a step size and a mass matrix.
"""

import argparse
import time
import warnings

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
        return state, constrain(state.z)

    advance = jax.jit(lambda state: jax.lax.scan(step, state, length=length))
    return first, advance.lower(first).compile()


def measure(advance, state):
    """Return the draws and the seconds that they took."""
    began = time.perf_counter()
    sites = jax.device_get(advance(state)[1])
    seconds = time.perf_counter() - began
    return jv.Params(*(sites[name] for name in jv.Params._fields)), seconds


def measure_sample(y, length):
    """Return the same for a whole call of `bayes.sample`: the fastest of five that are alike."""
    prior = {"mu_loc": 0, "mu_scale": 2.5, "sigma_scale": 2.5}
    options = {"prior": prior, "warmup": WARMUP, "chains": 1, "thin": 1, "progress": False}
    times = []
    with warnings.catch_warnings(action="ignore", category=jv.FitWarning):
        for _ in range(5):
            began = time.perf_counter()
            posterior = bayes.sample(y, (1, 1), draws=length, **options)
            times.append(time.perf_counter() - began)
    return posterior.params, min(times)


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

    (sampled, whole), (_, before) = measure_sample(y, length), measure_sample(y, 4)
    results = {
        "NumPyro with dynamax": measure(theirs, state),
        "NumPyro with `bayes.VARMA`": measure(ours, state),
        "`bayes.sample`": (sampled, whole - before),
        "The same, with its fit and warm-up": (sampled, whole),
    }
    print("| Sampler | Seconds | Least ESS | ESS per second | Ratio |\n|---|---|---|---|---|")
    rates = []
    for name, (draws, seconds) in results.items():
        ess = min(effective_sample_size(x[None]).min() for x in draws)
        rates.append(rate := ess / seconds)
        print(f"| {name} | {seconds:.2f} | {ess:.0f} | {rate:.1f} | {rate / rates[0]:.0f} |")

    gap = np.abs(jax.lax.map(lambda one: jv.loglike(one, y) - dynamax_loglike(one, y), draws)).max()
    print(f"\nm = {M}, p = q = 1, n = {N}, {length} draws.")
    print(f"Over those draws the two log-likelihoods differ by at most {gap:.1e}.")
    if not gap < 1e-5:
        raise SystemExit("The likelihoods disagree, so the comparison is void.")


if __name__ == "__main__":
    main()
