"""Every kind of model: the sampler's density against dense likelihoods and SciPy's priors."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxvarma as jv
from jaxvarma import bayes
from jaxvarma._bayes.draws import in_units, scales_at
from tests import oracle

N, NONE = 41, np.zeros((0, 2, 2))
UNITS = np.array([30.0, 0.2])
BASE = oracle.sample(3, oracle.random_params(1, 2, 1, 0, ar=0.5), N)
EXOG = 20 + np.random.default_rng(0).normal(size=(N + 3, 1))
SCALES = {"sigma_scale": 2 * UNITS, "concentration": 3}
MEAN = {"mu_loc": UNITS, "mu_scale": 3 * UNITS}


def briefly(y, order, **options):
    with oracle.quietly():
        return bayes.sample(y, order, draws=20, warmup=40, progress=False, **options)


def assert_density(posterior, expected):
    """`expected(coef)` returns a log posterior, and the quantities that it is a density of.

    With the Jacobian of those by differences, it may differ from the sampler's by a constant.
    """
    draws, gaps = posterior._draws, []
    target, points = draws.target, draws.path.points

    def at(position, moving):
        position = position.copy()
        position[target.moving] = moving
        coef = draws.model.coefficients(in_units(target, target.at(position).image[None])[0])
        value, quantities = expected(coef | {"shrink": scales_at(target, position[None])[0]})
        return np.hstack([value, *map(np.ravel, quantities)])

    for place in [(0, 0), (0, 19), (1, 0), (1, 19)]:
        position = points.position[place]
        moving = position[target.moving]
        jacobian = oracle.slope(lambda z, position=position: at(position, z)[1:], moving, 1e-3)
        value = at(position, moving)[0] + np.linalg.slogdet(jacobian)[1]
        gaps.append(value + points.potential[place])
    assert np.ptp(points.potential[:, [0, 19]]) > 0.1
    assert np.ptp(gaps) < 1e-6


def sigma_prior(sigma):
    """For two series, an LKJ correlation is a stretched beta variable."""
    sd = np.sqrt(np.diag(sigma))
    correlation = sigma[1, 0] / sd.prod()
    value = stats.halfnorm(0, 2 * UNITS).logpdf(sd).sum()
    return value + stats.beta(3, 3, -1, 2).logpdf(correlation), [sd, correlation]


def mapped_prior(polynomial, sigma, scale):
    free = np.asarray(jv.unconstrain(jv.Params(polynomial, NONE, sigma, np.zeros(2))))[:4]
    z = np.arcsinh(free * 2**0.5 / scale)
    return stats.logistic(0, 0.5).logpdf(z).sum(), [z]


def normal_prior(values, loc, scale):
    return stats.norm(loc, scale).logpdf(values).sum(), [values]


def joined(loglike, *priors):
    return loglike + sum(p[0] for p in priors), [x for p in priors for x in p[1]]


def seasonal_process(coef):
    theta = np.concatenate([np.zeros((3, 2, 2)), coef["seasonal_theta"]])
    return jv.Params(coef["phi"], theta, coef["sigma"], coef["mu"])


TRENDING = (BASE.cumsum(axis=0) + EXOG[:N]) * UNITS


@pytest.fixture(scope="module")
def seasonal():
    """Differences, a drift, a season, a regressor, a fixed entry and t shocks."""
    prior = SCALES | MEAN | {"beta_loc": 1, "beta_scale": 2 * UNITS[:, None], "df_scale": 4}
    return briefly(
        pd.DataFrame(TRENDING, columns=["a", "b"]),
        (1, 1, 0),
        seasonal_order=(0, 0, 1, 4),
        mean=True,
        exog=EXOG[:N],
        fixed={"phi1[a,b]": 5.0},
        shocks="t",
        prior=prior | {"phi_scale": 0.4, "seasonal_theta_scale": 0.7},
    )


def test_density_of_a_seasonal_regression(seasonal):
    w, x = np.diff(TRENDING, axis=0), np.diff(EXOG[:N], axis=0)
    spread = (w - np.polyfit(x[:, 0], w, 1)[0] * x).std(axis=0)
    free = np.array([[True, False], [True, True]])

    def expected(c):
        return joined(
            oracle.student_loglike(seasonal_process(c), w - x @ c["beta"].T, c["df"]),
            normal_prior(c["phi"][0][free], 0, 0.4 * np.divide.outer(spread, spread)[free]),
            mapped_prior(c["seasonal_theta"], c["sigma"], 0.7),
            normal_prior(c["mu"], UNITS, 3 * UNITS),
            normal_prior(c["beta"][:, 0], 1, 2 * UNITS),
            sigma_prior(c["sigma"]),
            (stats.gamma(2, 2, 4).logpdf(c["df"]), [c["df"]]),
        )

    assert_density(seasonal, expected)
    assert (seasonal.coef["phi"][:, 0, 0, 1] == 5).all()
    assert "phi1[a,b]" not in seasonal.table().index and seasonal.shrink is None


def test_forecasts_and_scenarios_with_regressors_mix_those_of_the_draws(seasonal):
    given = np.full((3, 2), np.nan)
    given[1, 0] = TRENDING[-1, 0]
    ahead, scenario = seasonal.forecast(3, EXOG[N:]), seasonal.forecast(3, EXOG[N:], given=given)
    for found, later in ((ahead, np.nan * given), (scenario, given)):
        means, variances = [], []
        for i in range(40):
            coef = {key: value[i] for key, value in seasonal.coef.items()}
            regression = EXOG @ coef["beta"].T
            rest = np.vstack([TRENDING, later]) - regression
            _, mean, stderr = oracle.integrated(seasonal_process(coef), rest, [1])
            means.append((mean + regression)[N:])
            variances.append(stderr[N:] ** 2)
        np.testing.assert_allclose(found.mean, np.mean(means, axis=0), rtol=1e-7)
        if found is ahead:
            total = np.mean(variances, axis=0) + np.var(means, axis=0)
            np.testing.assert_allclose(found.stderr**2, total, rtol=1e-6)
            scales = np.sqrt(np.array(variances)[:, 0] * (1 - 2 / seasonal.coef["df"][:, None]))
            laws = stats.t(seasonal.coef["df"][:, None], np.array(means)[:, 0], scales)
            np.testing.assert_allclose(laws.cdf(found.upper.iloc[0]).mean(axis=0), 0.975, 1e-6)
        paths = found.paths(20_000, seed=1)
        shares = (paths <= found.quantile(0.9).to_numpy()).mean(axis=0)
        np.testing.assert_allclose(shares[np.isnan(later)], 0.9, atol=0.012)
    assert scenario.lower.iloc[1, 0] == scenario.upper.iloc[1, 0] == given[1, 0]
    with pytest.raises(ValueError, match="exog"):
        seasonal.forecast(3)


def test_density_with_sampled_scales_and_an_aggregate():
    y = BASE * UNITS
    y[1:, 0] += y[:-1, 0].copy()
    y[::2, 0] = np.nan
    posterior = briefly(
        y, (2, 0), shrink={"own_ma": 0.3}, aggregate={0: [1, 1]}, prior=SCALES | MEAN
    )
    # The ratio of the series' shocks is the one number that this prior takes from the data.
    target, block = posterior._draws.target, posterior._draws.model.form.block
    unit, precision = target.problem.coordinates.unit[0], target.prior.precision
    ratio = block(unit, "phi")[0, 0, 1] / block(precision, "phi")[0, 0, 1] ** 0.5 / 0.1
    assert 0.25 < ratio / (UNITS[0] / UNITS[1]) < 4

    def expected(c):
        own, cross = scales = c["shrink"][:2]
        lags = [[[own / k, cross * ratio / k**2], [cross / ratio / k**2, own / k]] for k in (1, 2)]
        weights, guesses = np.array([3, 1]), np.array([0.2, 0.1])
        variances = stats.invgamma(weights / 2, scale=weights * guesses**2 / 2)
        params = jv.Params(c["phi"], NONE, c["sigma"], c["mu"])
        return joined(
            oracle.through_sums(params, y, {0: [1, 1]})[0],
            normal_prior(c["phi"], 0, np.array(lags)),
            (variances.logpdf(scales**2).sum(), [scales**2]),
            normal_prior(c["mu"], UNITS, 3 * UNITS),
            sigma_prior(c["sigma"]),
        )

    assert_density(posterior, expected)
    assert list(posterior.table().index[-2:]) == ["shrink[own]", "shrink[cross]"]
    assert posterior.shrink["own"].std() > 0 and (posterior.shrink["own_ma"] == 0.3).all()


def test_density_with_garch_which_is_uniform_on_what_fixed_leaves():
    y, options = BASE * UNITS, {"volatility": "garch", "fixed": {"garch[y2]": 0.6}}

    def expected(c):
        params = jv.Params(NONE, NONE, c["sigma"], c["mu"])
        return joined(
            oracle.garch(params, y, c["arch"], c["garch"])[0],
            normal_prior(c["mu"], UNITS, 3 * UNITS),
            sigma_prior(c["sigma"]),
            (0, [c["arch"], c["garch"][:1]]),
        )

    posterior = briefly(y, (0, 0), prior=SCALES | MEAN, **options)
    assert_density(posterior, expected)
    assert posterior.coef["arch"][:, 1].max() < 0.4
    with pytest.raises(ValueError, match="at most 50000 steps"):  # before any draw is filtered
        posterior.forecast(1_000_000)


def test_density_of_an_echelon_form():
    y = BASE * UNITS
    posterior = briefly(y, jv.Echelon((1, 0)), prior=SCALES | MEAN | {"phi0_scale": 0.5})
    ratio = y[:, 0].std() / y[:, 1].std()

    def expected(c):
        phi, theta = (np.linalg.solve(c["phi0"], c[key]) for key in ("phi", "theta"))
        return joined(
            oracle.loglike(jv.Params(phi, theta, c["sigma"], c["mu"]), y),
            normal_prior(c["phi0"][1, 0], 0, 0.5 / ratio),
            normal_prior(c["phi"][0, 0, 0], 0, 1),
            normal_prior(c["theta"][0, 0], 0, [1, ratio]),
            normal_prior(c["mu"], UNITS, 3 * UNITS),
            sigma_prior(c["sigma"]),
        )

    assert_density(posterior, expected)
    assert max(map(oracle.radius, [*posterior.params.phi, *posterior.params.theta])) < 1


def test_density_of_error_correction():
    y = (BASE + np.random.default_rng(1).normal(size=(N, 1)).cumsum(axis=0)) * UNITS
    prior = SCALES | {"level_loc": 10, "level_scale": 50}
    posterior = briefly(y, jv.ErrorCorrection(p=1, q=0, rank=1), prior=prior)
    ratio = np.divide(*np.diff(y, axis=0).std(axis=0))

    def expected(c):
        relations = np.eye(2, 1) @ c["vectors"].T
        phi = relations + c["loading"] @ c["vectors"].T
        params = jv.Params(phi[None], NONE, c["sigma"], np.r_[c["level"], 0])
        return joined(
            oracle.projected(params, y, np.eye(2) - relations)[0],
            normal_prior(c["loading"][:, 0], 0, [1, 1 / ratio]),
            normal_prior(c["vectors"][1], 0, 5 * ratio),
            normal_prior(c["level"], 10, 50),
            sigma_prior(c["sigma"]),
        )

    assert_density(posterior, expected)


def white_noise(x):
    return jv.Params(jnp.zeros((0, 1, 1)), jnp.zeros((0, 1, 1)), x["v"][None, None], x["c"][None])


NOISE = jv.Custom(white_noise, {"v": 1.0, "c": 0.0})


def test_a_custom_form_has_its_conjugate_posterior():
    def prior(x):
        centre = dist.Normal(1, jnp.sqrt(x["v"] / 4)).log_prob(x["c"])
        return dist.InverseGamma(6, 5).log_prob(x["v"]) + centre

    y = BASE[:30, 0]
    posterior = bayes.sample(y, NOISE, prior=prior, draws=3000, thin=3, progress=False)
    shape, centre = 6 + 15, (4 + y.sum()) / 34
    scale = 5 + 15 * y.var() + 60 / 34 * (y.mean() - 1) ** 2
    laws = {
        "v": stats.invgamma(shape, scale=scale),
        "c": stats.t(2 * shape, centre, np.sqrt(scale / shape / 34)),
    }
    for key, law in laws.items():
        assert stats.kstest(posterior.coef[key][::2], law.cdf).pvalue > 0.01
    np.testing.assert_allclose(posterior.params.sigma[:, 0, 0], posterior.coef["v"], rtol=1e-15)

    mcmc = posterior.mcmc  # NumPyro's own sampler can go on from there.
    mcmc.print_summary()
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.post_warmup_state.rng_key)
    for key, law in laws.items():
        more = mcmc.get_samples(group_by_chain=True)[key]
        assert not np.isin(more, posterior.coef[key]).all()
        assert stats.kstest(more[:, ::5].ravel(), law.cdf).pvalue > 0.01
        assert abs(np.corrcoef(more)[0, 1]) < 0.1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version.
        pytest.importorskip("arviz")
    np.testing.assert_array_equal(
        posterior.to_arviz().posterior.v.values.ravel(), posterior.coef["v"]
    )


def test_a_custom_form_takes_a_law_for_each_array():
    y, laws = BASE[:30, :1], {"v": dist.LogNormal(), "c": dist.Uniform(-5.0, 5.0)}

    def expected(c):
        loglike = stats.norm(c["c"], c["v"] ** 0.5).logpdf(y).sum()
        return loglike + stats.lognorm(1).logpdf(c["v"]), [c["v"], c["c"]]

    assert_density(briefly(y, NOISE, prior=laws), expected)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (None, "Custom needs a prior of your own, and 'v' has none"),
        ({"v": dist.LogNormal(), "c": dist.Normal(np.zeros(2))}, r"has shape \(2,\)"),
        ({"v": dist.Poisson(1.0), "c": dist.Normal()}, "real numbers or an interval"),
        ({"v": dist.Uniform(2.0, 3.0), "c": dist.Normal()}, "move start into its support"),
        (lambda x: jnp.log(x["c"]), "move start into its support"),
        (lambda x: x["v"] * jnp.ones(2), "one number"),
    ],
)
def test_a_bad_prior_of_a_custom_form_is_named(prior, message):
    with pytest.raises(ValueError, match=message):
        bayes.sample(BASE[:30, 0], NOISE, prior=prior)
