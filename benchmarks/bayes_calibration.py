"""Simulation-based calibration: `python -m benchmarks.bayes_calibration`.

Draw parameters from `bayes.prior` and data from `bayes.VARMA`, sample the posterior, and rank the
true values among the draws. If prior, simulator, likelihood and sampler agree, ranks are uniform.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, Predictive
from scipy.stats import chisquare
from tqdm import trange

import jaxvarma as jv
from jaxvarma import bayes

M, P, Q, N = 2, 1, 1, 20
WARMUP, KEPT, THINNING, BINS = 150, 19, 8, 5


def model(y=None):
    numpyro.sample("y", bayes.VARMA(bayes.prior(M, P, Q), N, method="mauricio"), obs=y)


def quantities(sites, y):
    """Every parameter, and the likelihood, whose rank would betray a sampler that ignored y."""
    params = jv.Params(*(sites[name] for name in jv.Params._fields))
    found = {"loglike": jv.loglike(params, y)}
    for name, value in params._asdict().items():
        for index in np.ndindex(value.shape):
            if name != "sigma" or index[0] >= index[1]:
                found[f"{name}{list(index)}"] = value[index]
    return found


@jax.jit
def replicate(key):
    """Return the ranks of one simulated truth, and the number of divergent draws."""
    simulation, sampling = jax.random.split(key)
    truth = jax.tree.map(lambda x: x[0], Predictive(model, num_samples=1)(simulation))
    mcmc = MCMC(
        NUTS(model, dense_mass=True, max_tree_depth=7),
        num_warmup=WARMUP,
        num_samples=KEPT * THINNING,
        thinning=THINNING,
        progress_bar=False,
    )
    mcmc.run(sampling, truth["y"])
    draws = mcmc.get_samples()
    both = {k: jnp.concatenate([truth[k][None], draws[k]]) for k in jv.Params._fields}
    values = jax.lax.map(lambda sites: quantities(sites, truth["y"]), both)
    ranks = jax.tree.map(lambda x: (x[1:] < x[0]).sum(), values)
    return ranks, mcmc.get_extra_fields()["diverging"].sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    count = parser.parse_args().replications
    jax.config.update("jax_enable_x64", True)
    began = time.perf_counter()
    results = [jax.device_get(replicate(jax.random.key(i))) for i in trange(count, leave=False)]
    ranks, divergent = zip(*results, strict=True)
    print(f"| Quantity | Ranks in {BINS} equal bins | Chi-square p |\n|---|---|---|")
    for name in ranks[0]:
        bins = np.bincount([r[name] * BINS // (KEPT + 1) for r in ranks], minlength=BINS)
        print(f"| `{name}` | {' '.join(map(str, bins))} | {chisquare(bins).pvalue:.3f} |")
    print(
        f"\nm = {M}, p = {P}, q = {Q}, n = {N}; {count} replications; {sum(divergent)} of "
        f"{count * KEPT} kept draws diverged; {time.perf_counter() - began:.0f} s."
    )


if __name__ == "__main__":
    main()
