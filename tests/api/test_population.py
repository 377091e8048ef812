"""`fit_many(pool=...)` against general optimisers, dense Gaussians and quadrature."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import jaxvarma as jv
from jaxvarma._cli import main
from tests import oracle

MOODS = oracle.ROOT.parent / "shared" / "panels" / "moods.csv"


def ar(phi, mu=0.0, sigma=1.0):
    return jv.Params(
        np.full((1, 1, 1), phi), np.zeros((0, 1, 1)), np.eye(1) * sigma, np.array([mu])
    )


def members(seed, count, spread=0.1, rows=(30, 48)):
    """AR(1) series with a gap, and their coefficients. The mean is 10 + 2 z for a covariate z."""
    rng = np.random.default_rng(seed)
    phi, z = 0.4 + spread * rng.normal(size=count), rng.normal(size=count)
    mu, lengths = 10 + 2 * z + rng.normal(size=count), rng.integers(*rows, count, endpoint=True)
    ys = [oracle.sample([seed, i], ar(phi[i], mu[i]), n) for i, n in enumerate(lengths)]
    for y in ys:
        y[5] = np.nan
    ys[0] = np.resize(ys[0], (rows[1], 1))  # so that all panels share their programs
    return ys, phi, z


def long_table(ys, z):
    frames = (
        pd.DataFrame({"who": f"p{i}", "t": range(len(y)), "y": y[:, 0], "z": z[i]})
        for i, y in enumerate(ys)
    )
    return pd.concat(frames).dropna()


YS, _, Z = members(0, 12, 0.2)
TABLE = long_table(YS, Z)
pooled = partial(jv.fit_many, order=(1, 0), id="who", time="t", pool="partial", covariates="z")


@pytest.fixture(scope="module")
def fits():
    return pooled(TABLE)


def test_full_pooling_maximises_the_summed_likelihood():
    """With two series, MA terms, a difference, a regressor, gaps and unequal lengths."""
    truth, rng = oracle.random_params(1, 2, 0, 1, ma=0.5), np.random.default_rng(0)
    xs = [rng.normal(size=(n, 1)) for n in (14, 9, 16, 12, 15, 3)]
    ys = [oracle.sample(i, truth, len(x)).cumsum(axis=0) + x for i, x in enumerate(xs)]
    ys[0][0, 1] = ys[1][4] = ys[2][7, 0] = np.nan
    found = jv.fit_many(ys, (0, 1, 1), mean=True, exog=xs, pool="full")

    def summed(v):
        params = truth._replace(theta=v[:4].reshape(1, 2, 2), mu=v[4:6], sigma=v[[[8, 9], [9, 10]]])
        return sum(
            oracle.integrated(params, y - x * v[6:8], [1])[0] for y, x in zip(ys, xs, strict=True)
        )

    table = found.population.table()
    mean, stderr = table["mean"].to_numpy(), table["stderr"].to_numpy()
    best = minimize(lambda u: -summed(mean + stderr * u), np.full(11, 0.2), tol=1e-4)
    assert_allclose(best.x, 0, atol=1e-3)
    assert_allclose([found.population.loglike, found.loglike.sum()], -best.fun)
    assert_allclose(found.population.aic, 22 + 2 * best.fun)
    assert_allclose(found.coef["theta"][3], found.population.mean["theta"])
    assert (table["sd"] == 0).all()
    oracle.assert_is_maximum(found[0], lambda v: summed(v) - summed(mean) + found.loglike[0], mean)


def test_random_means_match_the_dense_mixed_model():
    found = pooled(TABLE, pool={"phi": "full", "sigma": "full"})

    def dense(v):
        total = 0.0
        for y, z in zip(YS, Z - Z.mean(), strict=True):
            seen, cov = ~np.isnan(y[:, 0]), oracle.covariance(ar(v[0], 0, v[2]), len(y)) + v[4] ** 2
            total += oracle.gaussian(y[seen, 0] - v[1] - v[3] * z, cov[np.ix_(seen, seen)])
        return total

    table = found.population.table()
    ours = np.append(table["mean"], table.loc["mu[y]", "sd"])
    best = minimize(lambda v: -dense(v), ours, tol=1e-4)
    assert [*table.index] == ["phi1[y,y]", "mu[y]", "sigma[y,y]", "mu[y]:z"]
    assert_allclose(ours, best.x, atol=2e-3)
    assert_allclose(found.population.loglike, -best.fun, atol=2e-3)
    hessian = oracle.slope(lambda v: oracle.slope(dense, v, 1e-2), best.x, 1e-2)
    assert_allclose(table["stderr"], np.sqrt(np.linalg.inv(-hessian).diagonal()[:4]), 0.1)


def test_partial_pooling_matches_quadrature():
    ys = [y - mu for y, mu in zip(YS, map(np.nanmean, YS), strict=True)]
    found = jv.fit_many(ys, (1, 0), mean=False, fixed={"sigma": [[1.0]]}, pool="partial")
    grid = np.linspace(-0.99, 0.99, 100)
    logs = np.array([[oracle.loglike(ar(phi), y) for phi in grid] for y in ys])

    def joint(v):
        return logs - ((grid - v[0]) / v[1]) ** 2 / 2 + np.log(0.02 / v[1] / np.sqrt(2 * np.pi))

    best = minimize(lambda v: -logsumexp(joint(v), axis=1).sum(), [0.4, 0.2], method="Nelder-Mead")
    population, weights = found.population, np.exp(joint(best.x))
    assert_allclose([population.mean["phi"].item(), population.sd["phi"].item()], best.x, atol=2e-3)
    assert_allclose(population.loglike, -best.fun, atol=0.01)
    assert_allclose(found.coef["phi"].ravel(), weights @ grid / weights.sum(axis=1), atol=5e-3)


def test_a_simulated_population_is_recovered_without_the_bias_of_short_series():
    ys, phi, z = members(1, 400)
    found = jv.fit_many(ys, (1, 0), pool={"mu": None}, covariates=z)
    alone = [np.polyfit(y[6:-1, 0], y[7:, 0], 1)[0] for y in ys]
    assert np.mean(alone) < phi.mean() - 0.04
    assert abs(found.population.mean["phi"] - 0.4) < 1.96 * found.population.stderr["phi"] < 0.02
    assert abs(found.population.sd["phi"] - 0.1) < 0.03
    assert np.std(found.coef["phi"].ravel() - phi) < 0.65 * np.std(alone - phi)
    assert_allclose(found.coef["mu"][:, 0], [*map(np.nanmean, ys)], atol=0.25)
    assert found.converged.all()


def test_members_of_five_rows_have_the_dense_maximum_and_standard_error():
    rng, cov = np.random.default_rng(0), oracle.covariance(ar(0.7), 5) + 4
    ys = rng.normal(size=(200, 5)) @ np.linalg.cholesky(cov).T
    population = jv.fit_many(ys, (1, 0), pool={"phi": "full", "sigma": "full"}).population

    def dense(v):
        cov = oracle.covariance(ar(v[0], 0, v[2]), 5) + v[3] ** 2
        return multivariate_normal(np.full(5, v[1]), cov).logpdf(ys).sum()

    best = minimize(lambda v: -dense(v), [0.7, 0, 1, 2], method="Nelder-Mead").x
    hessian = oracle.slope(lambda v: oracle.slope(dense, v, 1e-3), best, 1e-3)
    stderr = np.sqrt(np.linalg.inv(-hessian)[0, 0])
    assert_allclose(population.mean["phi"], best[0], atol=0.4 * stderr)
    assert_allclose(population.stderr["phi"], stderr, 0.2)


def test_pooled_noise_that_is_absent_or_not_identified():
    clean = [oracle.sample(i, ar(0.7), 48) for i in range(40)]
    population = jv.fit_many(clean, (1, 0), noise=True, pool="full").population
    assert population.mean["noise"] < 1e-6 and np.isnan(population.stderr["noise"])
    white = np.random.default_rng(0).normal(size=(12, 48))
    with pytest.warns(jv.FitWarning, match="12 NOT_IDENTIFIED"):
        jv.fit_many(white, (1, 0), noise=True, pool="partial")


def test_noise_is_pooled():
    rng = np.random.default_rng(0)
    ys = [oracle.sample(i, ar(0.8), 48) + rng.normal(size=(48, 1)) for i in range(100)]
    table = jv.fit_many(ys, (1, 0), noise=True, pool="partial").population.table()
    assert (abs(table["mean"] - [0.8, 0, 1, 1]) < 2.5 * table["stderr"]).all()
    shared = jv.fit_many(ys, (1, 0), noise=True, pool="full")
    summed = sum(jv.loglike(shared[0].params, y, noise=shared.coef["noise"][0]) for y in ys)
    assert_allclose(shared.population.loglike, summed)


def test_awkward_members_borrow_and_break_nothing(tmp_path):
    spike = np.r_[np.zeros(20), 30, np.zeros(20)] + 10
    odd = [np.full(40, 7.0), np.zeros(30), np.array([9.0]), np.array([9.0, 11.0]), spike]
    ys = [*YS, *(y[:, None] for y in odd), np.full((9, 1), np.nan), np.array([[1.0], [np.inf]])]
    with pytest.warns(jv.FitWarning, match="18 CONVERGED, 1 BAD_DATA"):
        found = jv.fit_many(ys, (1, 0), pool="partial")
    assert "constant" in found.message[12] and "infinity" in found.message[-1]
    assert_allclose(found.coef["mu"][12:14, 0], [7, 0], atol=1)  # The others are near 10.
    assert_allclose(
        found.coef["phi"][[12, 14, 17]].ravel(), found.population.mean["phi"].item(), atol=0.03
    )
    found.save(tmp_path / "fits.json")
    ahead = jv.load(tmp_path / "fits.json").forecast(2)
    assert (ahead.stderr[:-1] > 0.5).all() and np.isfinite(ahead.mean[:-1]).all()
    assert all("phi1" in found[i].summary() for i in range(12, 18))
    assert "posterior standard deviations" in found[0].summary()


def test_full_pooling_converges_on_many_members_and_counts_a_constant_one():
    ys = [*members(2, 300)[0], np.full((40, 1), 7.0)]
    found = jv.fit_many(ys, (1, 0), pool="full")
    assert found.converged.all() and found.iterations.max() < 12
    assert_allclose(found.population.loglike, sum(oracle.loglike(found[0].params, y) for y in ys))


def test_a_member_cannot_borrow_what_is_not_pooled():
    plain = jv.fit_many(YS, (1, 0), pool={"phi": None, "mu": None}).population
    poor = [np.full((9, 1), np.nan), np.full((40, 1), 7.0), YS[1][:2]]
    with pytest.warns(jv.FitWarning, match="12 CONVERGED, 3 BAD_DATA"):
        found = jv.fit_many(YS + poor, (1, 0), pool={"phi": None, "mu": None})
    assert all("its own phi and mu" in text for text in found.message[12:])
    assert found.population.summary() == plain.summary()


def test_blocks_that_are_not_pooled_may_have_any_units():
    units, pool = np.logspace(-4, 4, 12), {"mu": None, "sigma": None}
    scaled = jv.fit_many([y * unit for y, unit in zip(YS, units, strict=True)], (1, 0), pool=pool)
    plain = jv.fit_many(YS, (1, 0), pool=pool)
    assert_allclose(scaled.coef["phi"], plain.coef["phi"], atol=5e-3)
    assert_allclose(scaled.coef["sigma"].ravel() / units**2, plain.coef["sigma"].ravel(), 0.01)


def test_a_member_that_sways_the_population_is_named():
    slip = TABLE["y"].mask((TABLE["who"] == "p3") & (TABLE["t"] == 9), 999)
    with pytest.warns(jv.FitWarning, match=r"sigma\[y,y\] is swayed .* rest: 'p3'\. "):
        assert "swayed" in pooled(TABLE.assign(y=slip)).population.summary()


def test_a_new_member_brings_its_covariates(fits, tmp_path):
    with pytest.warns(jv.FitWarning, match="New series: 'twin'. (?!The covariate)"):
        grown = fits.update(TABLE[TABLE["who"] == "p3"].assign(who="twin"))
    grown.save(tmp_path / "fits.json", data=True)
    for twin in (grown["twin"], jv.load(tmp_path / "fits.json").refit(["twin"])["twin"]):
        for key, value in fits["p3"].coef.items():
            assert_allclose(twin.coef[key], value, atol=3e-3)


def test_results_follow_the_units_of_the_data_and_ignore_the_executor(fits):
    with ThreadPoolExecutor(2) as executor:
        scaled = pooled(TABLE.assign(y=1e6 * TABLE["y"] + 1e9, z=TABLE["z"] / 5), executor=executor)
    units = np.array([1, 1e6, 1e12, 5, 5e6, 5])
    ours, theirs = fits.population.table(), scaled.population.table()
    assert_allclose(theirs["stderr"], ours["stderr"] * units, 1e-4)
    assert_allclose(theirs["mean"], ours["mean"] * units + [0, 1e9, 0, 0, 0, 0], 1e-4)


def test_members_are_ordinary_fits_and_the_population_is_saved(fits, tmp_path):
    one = fits["p3"]
    assert_allclose(one.loglike, oracle.loglike(one.params, YS[3]))
    mean = oracle.condition(one.params, np.vstack([YS[3], [[np.nan]]]))[0][-1]
    assert_allclose(fits.forecast(1).mean[3, 0], mean)
    fits.save(tmp_path / "fits.json")
    for again in (jv.load(tmp_path / "fits.json"), pickle.loads(pickle.dumps(fits))):
        with pytest.warns(jv.FitWarning, match="lag behind"):
            later = again.update(pd.DataFrame({"who": ["p0"], "t": [48], "y": [9.0]}))
        assert later.population.summary() == fits.population.summary()
        assert_array_equal(later.coef["phi"], fits.coef["phi"])


def test_a_new_member_borrows_and_refit_learns_the_population_again(fits):
    assert_allclose(fits.refit(["p3"]).coef["phi"], fits.coef["phi"], atol=2e-3)
    with pytest.warns(jv.FitWarning, match="'z' is missing for 'new'"):
        grown = fits.update(pd.DataFrame({"who": "new", "t": [46, 47], "y": [10.0, 11.0]}))
    assert_allclose(grown["new"].coef["phi"], fits.population.mean["phi"], atol=0.05)
    assert fits.population.mean["mu"] < grown["new"].coef["mu"] < 10.5
    again = grown.drop("new").refit()
    assert_allclose(again.population.table(), fits.population.table(), 1e-6)
    assert "Population of 11" in fits.drop("p1").refit().population.summary()


def test_the_command_line_and_backtest(fits, tmp_path, capsys):
    TABLE.to_csv(file := tmp_path / "long.csv", index=False)
    keys = ["--id", "who", "--time", "t"]
    flags = [str(file), *keys, "--order", "1", "0", "--covariates", "z", "--json", "--pool"]
    assert main(["fit", *flags]) == 0
    means = [row["mean"] for row in json.loads(capsys.readouterr().out)["population"]]
    assert_allclose(means, fits.population.table()["mean"], 1e-6)
    assert main(["backtest", *flags, "sigma=full", "--start", "42", "--refit", "9"]) == 0
    errors = {row["model"]: row["rmse"] for row in json.loads(capsys.readouterr().out)["overall"]}
    assert 0.5 < errors["model"] < errors["last"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pool": True}, "pool.* must be one of"),
        ({"pool": {"theta": "full"}}, "a key of pool must be one of 'phi', 'mu', 'sigma'"),
        ({"pool": {"phi": "some"}}, r"pool\['phi'\] must be"),
        ({"pool": None}, "covariates does not go with pool=None"),
        ({"pool": "full"}, "covariates does not go with pool='full'"),
        ({"shrink": "auto"}, "pool does not go with shrink"),
        ({"shocks": "t"}, "pool does not go with shocks='t'"),
        ({"transform": "log"}, "transform does not go with pool"),
        ({"starts": 3}, "starts does not go with pool"),
        ({"covariates": "age"}, "'age', which is not a column"),
        ({"covariates": "who"}, "'who', which is not a column of values"),
        ({"covariates": np.full(12, np.nan)}, "is all missing"),
        ({"covariates": "y"}, "'y' varies within a series"),
        ({"covariates": pd.Series({"p0": 1.0})}, "no row for 'p1'"),
        ({"covariates": np.ones(12)}, "is constant"),
        ({"covariates": np.c_[Z, 2 * Z]}, "are collinear"),
        ({"covariates": np.array([*"ab"] * 6)}, "must hold finite numbers"),
    ],
)
def test_bad_arguments_are_named(options, message):
    is_named = isinstance(options.get("covariates", ""), str)
    with pytest.raises(ValueError, match=message):
        pooled(TABLE if is_named else TABLE.drop(columns="z"), **options)


def test_exact_patterns_and_walks():
    patterns = [np.tile([1.0, -1.0], 20)[:, None], np.arange(40.0)[:, None]]
    found, plain = (jv.fit_many(ys, (1, 0), pool={"mu": None}) for ys in (YS + patterns, YS))
    assert_allclose(found.population.mean["phi"], plain.population.mean["phi"], atol=5e-3)
    assert_allclose(found.population.mean["sigma"], plain.population.mean["sigma"], 1e-2)
    with pytest.warns(jv.FitWarning, match="Try differencing"):
        jv.fit_many([np.nancumsum(y) for y in YS], (1, 0), pool="partial")


def test_the_moments_of_sigma_are_those_of_the_members():
    rng = np.random.default_rng(0)
    sd, r = np.exp(0.3 * rng.normal(size=(300, 2))), np.tanh(0.5 + 0.3 * rng.normal(size=300))
    sigma = sd[:, None] * sd[..., None] * np.where(np.eye(2), 1, r[:, None, None])
    ys = rng.normal(size=(300, 48, 2)) @ np.linalg.cholesky(sigma).mT
    population = jv.fit_many(ys, (0, 0), mean=False, pool="partial").population
    assert_allclose(population.mean["sigma"], sigma.mean(axis=0), atol=0.04)
    assert_allclose(population.sd["sigma"], sigma.std(axis=0), 0.15)
    assert_allclose(population.stderr["sigma"], sigma.std(axis=0) / np.sqrt(300), 0.25)


def test_panels_that_cannot_be_pooled():
    with pytest.raises(ValueError, match="needs 2 series or more"):
        jv.fit_many(YS[:1], (1, 0), pool="partial")
    with pytest.raises(ValueError, match="varies within no member"):
        jv.fit_many(np.ones((5, 20)), (1, 0), pool="partial")


@pytest.mark.skipif(not MOODS.exists(), reason="no ../shared/panels")
def test_the_moods():
    options = {"id": "person", "time": "beep", "pool": "partial", "covariates": "neuroticism"}
    with pytest.warns(jv.FitWarning, match="'neuroticism' is missing"):
        found = jv.fit_many(pd.read_csv(MOODS), (1, 0), **options)
    assert found.converged.all() and sum("constant" in text for text in found.message) == 3
    assert_allclose(found.population.mean["phi"][0].diagonal(), [0.32, 0.30], atol=0.015)
    assert found.population.table().loc["mu[sad]:neuroticism", "lower"] > 0
    table = pd.read_csv(MOODS).drop(columns="neuroticism")
    assert jv.fit_many(table, (1, 0), id="person", time="beep", pool="full").converged.all()
