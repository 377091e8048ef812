"""Throughput of a warm `fit_many` with `stderr=None`. Peers are timed on a sample."""

import resource
import time

import jax
import numpy as np
import psutil

import jaxvarma as jv

from . import common, peers

SAMPLE = 300


def panel(count, m):
    """Series of 200 rows, each from its own model: unconstrained parameters drawn N(0, 1 / m)."""
    vectors = np.random.default_rng(m).normal(size=(count, 2 * m * m + m * (m + 3) // 2)) / m**0.5

    def draw(key, vector):
        return jv.simulate(key, jv.constrain(vector, m, 1, 1), 200)

    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(m), count)
        return np.asarray(jax.lax.map(lambda pair: draw(*pair), (keys, vectors), batch_size=1000))


def measure(function, ys):
    """Return milliseconds a series, the cores kept busy, and the result."""
    function(ys[:10_000] if function is ours else ys[:4])
    before = time.process_time()
    seconds, result = common.timed(lambda: function(ys))
    return 1e3 * seconds / len(ys), (time.process_time() - before) / seconds, result


def ours(ys):
    return jv.fit_many(ys, (1, 1), stderr=None)


def drvarma(ys):
    return [peers.drvarma_fit(y, 1, 1) for y in ys]


def rustima(ys):
    import rustima

    return rustima.sarimax_batch_fit(
        [y[:, 0].copy() for y in ys], (1, 0, 1), (0, 0, 0, 0), trend="c"
    )


def statsforecast(ys):
    from statsforecast.models import ARIMA

    return [ARIMA(order=(1, 0, 1), include_mean=True).fit(y[:, 0]).model_ for y in ys]


def rustima_maximum(result, y):
    """The exact likelihood at its estimates: an intercept, phi, theta with a plus, and sigma."""
    intercept, phi, theta, sigma = result["params"]
    params = jv.Params([[[phi]]], [[[-theta]]], [[sigma]], [intercept / (1 - phi)])
    return float(jv.loglike(params, y, method="kalman"))


MAXIMA = {
    drvarma: peers.drvarma_maximum,
    rustima: rustima_maximum,
    statsforecast: lambda result, y: result["loglik"],
}


def compare(label, ys, others):
    cost, cores, fits = measure(ours, ys)
    common.row(label, "jaxvarma", cost, cores, "", "", "")
    for peer in others:
        theirs, busy, results = measure(peer, ys[:SAMPLE])
        values = np.array([MAXIMA[peer](*pair) for pair in zip(results, ys, strict=False)])
        share = np.mean(fits.loglike[:SAMPLE] >= values - 0.01)
        common.row(
            "",
            peer.__name__,
            theirs,
            busy,
            theirs / cost,
            theirs * busy / cost / cores,
            f"{share:.1%}",
        )


common.header(
    "work",
    "program",
    "ms a series",
    "cores busy",
    "its time / ours",
    "in processor time",
    "ours as high",
)
lengths = np.random.default_rng(0).integers(150, 201, 2000)
compare(
    "2,000 VARMA(1,1), m = 2",
    [y[:n] for y, n in zip(panel(2000, 2), lengths, strict=True)],
    [drvarma],
)
single = panel(100_000, 1)
compare("10,000 ARMA(1,1)", single[:10_000], [drvarma, rustima, statsforecast])
compare("100,000 ARMA(1,1)", single, [])
million, before = np.tile(single, (10, 1, 1)), psutil.Process().memory_info().rss
compare("1,000,000 ARMA(1,1)", million, [])
more = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 - before - million.nbytes
print(f"\nThe million's peak, less the data and their copy in the result: {more / 1e9:.2f} GB")
