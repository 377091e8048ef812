"""Simulation-based calibration of `bayes.sample`: `python -m benchmarks.bayes_calibration`.

Draw parameters from the prior and data from them, sample the posterior, and rank the true values
among the draws. If prior, simulator, likelihood and sampler agree, the ranks are uniform.
"""

import argparse
import time
import warnings
from unittest import mock

import jax
import numpy as np
from numpyro import handlers
from scipy.stats import chisquare
from tqdm import trange

import jaxvarma as jv
from jaxvarma import bayes
from jaxvarma._model import shrinkage

KEPT, BINS = 19, 5
CHAIN = {"draws": KEPT, "thin": 10, "warmup": 150, "chains": 1, "progress": False}
LOCATION = {"mu_loc": 0, "mu_scale": 2.5, "sigma_scale": 2.5}  # The defaults depend on the data.

simulate = jax.jit(jv.simulate, static_argnums=2)
loglikes = jax.jit(lambda params, ys: jax.lax.map(lambda one: jv.loglike(*one), (params, ys)))


@jax.jit
def from_prior(key):
    return handlers.seed(bayes.prior, key)(2, 1, 1)


def plain(seed):
    """VARMA(1,1) of 2 series, 20 rows"""
    first, second = jax.random.split(jax.random.key(seed))
    truth = from_prior(first)
    y = np.asarray(simulate(second, truth, 20))
    posterior = bayes.sample(y, (1, 1), prior=LOCATION, seed=seed, **CHAIN)
    return posterior, with_loglike(stacked(truth._asdict(), posterior.coef), y)


def seasonal(seed):
    """ARIMA(1,0,0)(0,1,1)[4] with a regressor, 40 rows"""

    def process(coef):
        theta = np.pad(coef["seasonal_theta"], ((3, 0), (0, 0), (0, 0)))
        return jv.Params(coef["phi"], theta, coef["sigma"], np.zeros(1))

    rng = np.random.default_rng([1, seed])
    truth = {key: rng.uniform(-1, 1, (1, 1, 1)) for key in ("phi", "seasonal_theta")}
    truth |= {"beta": rng.normal(size=(1, 1)), "sigma": rng.normal(size=(1, 1)) ** 2}
    changes = simulate(jax.random.key(seed), process(truth), 36)
    exog, start = rng.normal(size=(40, 1)), rng.normal(size=(4, 1))
    y = np.vstack([start, changes]).reshape(10, 4).cumsum(axis=0).reshape(40, 1)
    y += exog * truth["beta"]
    prior = {"beta_loc": 0, "beta_scale": 1, "sigma_scale": 1}
    posterior = bayes.sample(
        y, (1, 0), seasonal_order=(0, 1, 1, 4), exog=exog, prior=prior, seed=seed, **CHAIN
    )
    both = stacked(truth, posterior.coef)
    each = [process({key: value[i] for key, value in both.items()}) for i in range(KEPT + 1)]
    rest = y - exog * both["beta"]
    params = jv.Params(*map(np.stack, zip(*each, strict=True)))
    return posterior, both | {"loglike": loglikes(params, rest[:, 4:] - rest[:, :-4])}


def shrunk(seed):
    """VARMA(1,1) of 2 series with shrink="auto", 40 rows"""
    rng, own = np.random.default_rng([2, seed]), np.eye(2)
    guesses, weights, radius = np.array([0.2, 0.1, 0.3]), np.array([3, 1, 10]), 1
    while radius >= 1:  # The joint law of scales and coefficients is cut off at the unit circle.
        scales = guesses * np.sqrt(weights / rng.chisquare(weights))
        phi = rng.normal(size=(1, 2, 2)) * np.where(own, scales[0], scales[1])
        theta = rng.normal(size=(1, 2, 2)) * own * scales[2]
        radius = np.abs(np.linalg.eigvals([phi, theta])).max()
    first, second = jax.random.split(jax.random.key(seed))
    truth = from_prior(first)._replace(phi=phi, theta=theta)
    y = np.asarray(simulate(second, truth, 40))
    # This prior takes its units and its centre from the data. Here they must be known beforehand.
    with (
        mock.patch.object(shrinkage, "_shock_sizes", lambda *_: 1 / y.std(axis=0)[None]),
        mock.patch.object(shrinkage, "_autocorrelation", lambda _: np.zeros((1, 2))),
    ):
        posterior = bayes.sample(y, (1, 1), shrink="auto", prior=LOCATION, seed=seed, **CHAIN)
    learned = dict(zip(("own", "cross", "own_ma"), scales, strict=True))
    both = with_loglike(stacked(truth._asdict(), posterior.coef), y)
    return posterior, both | stacked(learned, posterior.shrink)


def stacked(truth, draws):
    """Put each true array ahead of its draws."""
    return {key: np.concatenate([np.asarray(truth[key])[None], draws[key]]) for key in truth}


def with_loglike(both, y):
    """The rank of the likelihood would betray a sampler that ignored y."""
    return both | {"loglike": loglikes(jv.Params(**both), np.tile(y, (KEPT + 1, 1, 1)))}


def ranks_of(both):
    """Return the rank of the truth in every quantity that varies."""
    ranks = {}
    for key, values in both.items():
        for index in np.ndindex(values.shape[1:]):
            truth, *draws = np.asarray(values)[:, *index]
            is_mirrored = key == "sigma" and index[0] < index[1]
            if not is_mirrored and (truth != draws).any():
                ranks[f"{key}{list(index) or ''}"] = (draws < truth).sum()
    return ranks


def calibrate(case, count):
    began, ranks, diverged = time.process_time(), [], 0
    for seed in trange(count, leave=False, disable=None):
        posterior, both = case(seed)
        ranks.append(ranks_of(both))
        diverged += posterior.mcmc.get_extra_fields()["diverging"].sum()
    print(f"{case.__doc__}\n\n| Quantity | Ranks in {BINS} equal bins | Chi-square p |")
    print("|---|---|---|")
    p_values = []
    for name in ranks[0]:
        bins = np.bincount([r[name] * BINS // (KEPT + 1) for r in ranks], minlength=BINS)
        p_values.append(chisquare(bins).pvalue)
        print(f"| `{name}` | {' '.join(map(str, bins))} | {p_values[-1]:.3f} |")
    print(
        f"\n{count} replications; the least of {len(p_values)} p-values is {min(p_values):.3f}; "
        f"{diverged} of {count * KEPT} draws met a divergence in their {CHAIN['thin']} "
        f"transitions; {time.process_time() - began:.0f} core-seconds.\n",
        flush=True,
    )


def main():
    cases = {case.__name__: case for case in (plain, seasonal, shrunk)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--models", nargs="+", choices=cases, default=list(cases))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jv.FitWarning)  # So few draws always earn one.
    for name in arguments.models:
        calibrate(cases[name], arguments.replications)


if __name__ == "__main__":
    main()
