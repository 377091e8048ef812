"""How good the p-values of `cointegration_test` are: in the limit, and on series of real length."""

import numpy as np
from scipy.stats import chi2
from statsmodels.tsa.coint_tables import c_sja, c_sjt

import jaxvarma as jv
from jaxvarma._analysis.cointegration import upper_tail

from . import common
from .johansen_limits import STATISTICS, TRENDS, draw

COUNT = 2000
LEVELS = (0.1, 0.05, 0.01)


def span(values, digits):
    return f"{100 * np.min(values):.{digits}f} to {100 * np.max(values):.{digits}f}%"


def at_published_values():
    print("Our p-values at statsmodels' critical values, for 1 to 12 dimensions\n")
    common.header("trend", *(f"{level:.0%}" for level in LEVELS))
    for trend, code in (("none", -1), ("drift", 0)):
        found = [
            [upper_tail(value, statistic, trend, d) for value in table(d, code)]
            for statistic, table in zip(STATISTICS, (c_sjt, c_sja), strict=True)
            for d in range(1, 13)
        ]
        common.row(trend, *(span(column, 2) for column in np.transpose(found)))


def in_the_exact_case():
    print("\nOurs over the exact p-value, for the chi-square of one dimension with a drift\n")
    exact = (0.5, 0.05, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8)
    common.header(*exact)
    common.row(*(upper_tail(chi2.isf(p, 1), "trace", "drift", 1) / p for p in exact))


def on_fresh_draws():
    print("\nRejections of fresh draws from the limit, over the four trends and both statistics\n")
    levels = (0.05, 0.01, 0.001)
    common.header("dimensions", "draws", *(f"{level:.1%}" for level in levels))
    for d, count in ((2, 200_000), (7, 100_000), (15, 20_000), (42, 4000)):
        draws = draw(np.random.default_rng([1, d]), [d], count, 64 + 12 * d)[:, :, 0]
        shares = []
        for i, j in np.ndindex(draws.shape[:2]):
            largest = np.sort(draws[i, j])[-count // 14 :]
            p = np.array([upper_tail(x, STATISTICS[j], TRENDS[i], d) for x in largest])
            shares.append([(p < level).sum() / count for level in levels])
        common.row(d, f"{count:,}", *(span(column, 2) for column in np.transpose(shares)))


def simulate(rng, n, m, rank, trend, theta=0.0, missing=0.0):
    """Return `m - rank` walks whose steps are `a(t) - theta a(t-1)`, after `rank` AR(1)s of 0.5.

    The tests give the same answer for any mixture of these series.
    """
    shocks = rng.standard_normal((n + 1, m))
    y = np.cumsum(shocks[1:] - theta * shocks[:-1], axis=0)
    for j in range(rank):
        y[:, j] = np.convolve(shocks[1:, j], 0.5 ** np.arange(40))[:n]
    if trend != "none":
        y += 10
    if trend in ("drift", "trend"):
        y[:, -1] += np.arange(n)
    if trend == "trend":
        y[:, 0] += 0.1 * np.arange(n)
    y[rng.random(n) < missing] = np.nan
    return y


def tests(n, m, rank, p, trend="drift", count=COUNT, **options):
    rng = np.random.default_rng([n, m, rank])
    ys = (simulate(rng, n, m, rank, trend, **options) for _ in range(count))
    return [jv.cointegration_test(y, p, trend=trend) for y in ys]


def size(n, m, rank, p, trend="drift", count=COUNT, **options):
    """How often the trace and largest-eigenvalue tests reject the true rank at 5%."""
    found = tests(n, m, rank, p, trend, count, **options)
    rejected = [(t.p_value[rank] < 0.05, t.max_eigenvalue_p_value[rank] < 0.05) for t in found]
    return "{:.1%}, {:.1%}".format(*np.mean(rejected, axis=0))


def by_trend():
    print("\nSize of the trace and largest-eigenvalue tests: 3 series, rank 1, p = 2\n")
    common.header("n", *TRENDS)
    for n in (100, 1000):
        common.row(n, *(size(n, 3, 1, 2, trend) for trend in TRENDS))


def with_many_series():
    print("\nSize with many series: rank 0, p = 2\n")
    lengths = (100, 400, 1600)
    common.header("m", *(f"n = {n}" for n in lengths))
    for m in (5, 10):
        common.row(m, *(size(n, m, 0, 2, count=COUNT // 2) for n in lengths))


def with_gaps():
    print("\nSize with missing rows: 3 series, rank 1, p = 2, n = 1000\n")
    shares = (0.02, 0.1, 0.3)
    common.header(*(f"{share:.0%}" for share in shares))
    common.row(*(size(1000, 3, 1, 2, missing=share) for share in shares))


def with_an_ma_part():
    print("\nWith an MA part, the size of the trace test and how often the rank of 1 is found\n")
    orders = (2, 4, 8, 12)
    common.header("theta", "n", *(f"p = {p}" for p in orders))
    for theta, n in ((-0.8, 200), (0.5, 200), (0.8, 200), (0.8, 1000)):
        cells = []
        for p in orders:
            found = tests(n, 3, 1, p, count=COUNT // 2, theta=theta)
            shares = np.mean([(t.p_value[1] < 0.05, t.rank == 1) for t in found], axis=0)
            cells.append("{:.1%}, {:.0%}".format(*shares))
        common.row(theta, n, *cells)


if __name__ == "__main__":
    at_published_values()
    in_the_exact_case()
    on_fresh_draws()
    by_trend()
    with_many_series()
    with_gaps()
    with_an_ma_part()
