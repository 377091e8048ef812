"""`bayes.sample` against quadrature, maximum likelihood and ArviZ."""

import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpyro import handlers

import jaxvarma as jv
from jaxvarma import bayes
from jaxvarma._bayes import chains
from jaxvarma._runtime import programs
from tests import oracle

SHORT = oracle.sample(1, jv.Params([[[0.7]]], np.zeros((0, 1, 1)), [[4.0]], [10.0]), 20)[:, 0]
SHORT[[5, 6, 13]] = np.nan
UNITS = np.array([1e4, 1e-2])
TRUTH = jv.Params(
    np.array([[[0.6, 0.2], [-0.1, 0.5]]]),
    np.array([[[-0.4, 0.1], [0.2, -0.3]]]),
    np.array([[1.0, 0.3], [0.3, 0.8]]),
    np.array([50.0, -3.0]),
)
MONTHS = pd.period_range("1900-01", periods=1000, freq="M")
LONG = pd.DataFrame(oracle.sample(2, TRUTH, len(MONTHS)) * UNITS, MONTHS, ["big", "small"])


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version.
        return pytest.importorskip("arviz")


@pytest.fixture(scope="module")
def short():
    prior = {"mu_loc": 9, "mu_scale": 2}
    return bayes.sample(
        SHORT, (1, 0), draws=6000, warmup=500, chains=1, prior=prior, progress=False
    )


@pytest.fixture(scope="module")
def long():
    return bayes.sample(LONG, (1, 1), draws=1000, warmup=300)


@pytest.fixture(scope="module")
def grid():
    """`phi`, shock deviation, `mu` and posterior weight of the AR(1), by the midpoint rule."""
    mid = (np.arange(120) + 0.5) / 120
    phi, sd, mu = np.meshgrid(2 * mid - 1, 6 * mid, 20 * mid, indexing="ij")
    norm, variance = scipy.stats.norm, sd**2 / (1 - phi**2)
    log_weight = norm.logpdf(sd, 0, 2.5 * np.nanstd(SHORT)) + norm.logpdf(mu, 9, 2)
    last = None
    for t in np.flatnonzero(~np.isnan(SHORT)):
        kept, previous = (0, 0) if last is None else (phi ** (t - last), SHORT[last])
        spread = np.sqrt(variance * (1 - kept**2))
        log_weight += norm.logpdf(SHORT[t], mu + kept * (previous - mu), spread)
        last = t
    weight = np.exp(log_weight - log_weight.max())
    return phi, sd, mu, weight / weight.sum()


def test_ar1_with_gaps_matches_quadrature(short, grid):
    phi, sd, mu, weight = grid
    assert short.params.theta.shape == (6000, 0, 1, 1)
    for row, values in zip(short.table().itertuples(), (phi, mu, sd**2), strict=True):
        mean = (weight * values).sum()
        deviation = np.sqrt((weight * (values - mean) ** 2).sum())
        assert abs(row.mean - mean) < 4 * deviation / row.ess**0.5
        assert row.sd == pytest.approx(deviation, rel=0.08)


def test_forecasts_match_quadrature(short, grid):
    phi, sd, mu, weight = grid
    ahead = short.forecast(3, level=0.9)
    for k in range(3):
        kept = phi ** (k + 1)
        means, variances = mu + kept * (SHORT[-1] - mu), sd**2 * (1 - kept**2) / (1 - phi**2)
        mean = (weight * means).sum()
        stderr = np.sqrt((weight * (variances + (means - mean) ** 2)).sum())
        assert ahead.mean[k, 0] == pytest.approx(mean, abs=0.03 * stderr)
        assert ahead.stderr[k, 0] == pytest.approx(stderr, rel=0.02)
        for bound, share in ((ahead.lower, 0.05), (ahead.upper, 0.95)):
            below = scipy.stats.norm.cdf(bound[k, 0], means, np.sqrt(variances))
            assert (weight * below).sum() == pytest.approx(share, abs=0.004)
    for bad, message in (({"steps": 0}, "steps must"), ({"steps": 3, "level": 90}, "level must")):
        with pytest.raises(ValueError, match=message):
            short.forecast(**bad)


def test_long_sample_in_unlike_units_matches_maximum_likelihood(long):
    assert not jax.config.jax_enable_x64
    assert long.params.phi.shape == (2000, 1, 2, 2) and long.params.phi.dtype == np.float64
    found, fitted = long.table(), jv.fit(LONG, (1, 1)).table()
    assert list(found.index) == list(fitted.index)
    np.testing.assert_array_less(abs(found["mean"] - fitted.estimate), 0.35 * fitted.stderr)
    np.testing.assert_allclose(found.sd, fitted.stderr, rtol=0.12)


def test_names_and_dates_are_kept(long):
    ahead = long.forecast(2)
    assert list(ahead.upper.index) == [MONTHS[-1] + 1, MONTHS[-1] + 2]
    assert list(ahead.mean.columns) == ["big", "small"] and ahead.cov.shape == (2, 2, 2)
    text = long.summary()
    for part in ("phi1[small,big]", "- theta1 B", "R-hat", "ESS", "Divergences: 0"):
        assert part in text
    assert "Warning" not in text


def test_arviz_gets_the_draws_and_agrees_on_the_diagnostics(long, arviz):
    data, row = long.to_arviz(), long.table().loc["phi1[big,small]"]
    draws = data.posterior["phi"].sel(ar_lag=1, series="big", other="small").values
    np.testing.assert_array_equal(draws.ravel(), long.params.phi[:, 0, 0, 1])
    assert data.sample_stats["diverging"].shape == (2, 1000)
    assert row.r_hat == pytest.approx(arviz.rhat(draws), rel=1e-9)
    assert row.ess == pytest.approx(arviz.ess(draws), rel=0.05)


def brief(**options):
    options = {"draws": 200, "warmup": 200, "thin": 1, "progress": False} | options
    with oracle.quietly():
        return bayes.sample(SHORT, (1, 0), **options)


def test_numpyros_object_has_the_seeds_key_and_shares_no_array(arviz):
    posterior = brief()
    mcmc = posterior.mcmc
    keys = [one.mcmc.last_state.rng_key for one in (posterior, brief(), brief(seed=1))]
    assert (keys[0] == keys[1]).all() and not np.isin(keys[0], keys[2]).any()
    mcmc.get_samples(group_by_chain=True)["phi_raw"][:] = 0
    assert arviz.from_numpyro(mcmc, log_likelihood=False).posterior.phi_raw.all()


def test_a_divergence_shortens_the_step_and_what_remains_is_reported(monkeypatch):
    monkeypatch.setattr(chains, "_CAUTION", 100)
    assert brief().mcmc.get_extra_fields()["diverging"].mean() > 0.9
    monkeypatch.setattr(chains, "_CAUTION", 2)
    mended = brief()
    assert mended.params.phi.shape[0] == 400 and "Divergences: 0" in mended.summary()
    monkeypatch.setattr(chains, "_RESTARTS", 0)
    assert "diverged. Sample again with" in " ".join(str(brief().summary()).split())


def test_the_sites_replay_the_prior_of_numpyro(long):
    sites, spread = long.mcmc.get_samples(), 2.5 * LONG.std(ddof=0).to_numpy()
    settings = {"mu_loc": LONG.mean().to_numpy(), "mu_scale": spread, "sigma_scale": spread}
    raw = {key: sites[key][-1] for key in ("phi_raw", "theta_raw", "sd_raw", "corr_root", "mu_raw")}
    with jax.enable_x64(True):
        found = handlers.substitute(bayes.prior, raw)(2, 1, 1, **settings)
    for ours, theirs in zip(long.params, found, strict=True):
        np.testing.assert_allclose(ours[-1], theirs, rtol=1e-9)


def test_a_second_call_compiles_nothing_and_only_the_seed_changes_it(long, monkeypatch):
    def again(seed):
        with oracle.quietly():
            options = {"prior": {"phi_scale": 0.5}, "progress": False, "seed": seed}
            return bayes.sample(LONG[3:] * 2, (1, 1), draws=7, warmup=9, chains=3, **options)

    compiled = []

    def note(event, seconds, **_):
        compiled.extend([event] * ("compile" in event))

    known = set(programs._programs)
    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        first = again(1).params.phi
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert not compiled and set(programs._programs) == known
    for count in (1, 3):
        monkeypatch.setattr(chains, "cores", lambda count=count: count)
        np.testing.assert_array_equal(again(1).params.phi, first)
    assert (again(2).params.phi != first).all()


def test_responses_and_shares_are_those_of_the_draws(long):
    phi, theta, sigma = long.params.phi[:, 0], long.params.theta[:, 0], long.params.sigma
    psi = np.stack([np.eye(2) + 0 * phi, phi - theta, phi @ (phi - theta)], axis=1)
    orthogonal = psi @ np.linalg.cholesky(sigma)[:, None]
    gain = np.linalg.solve(np.eye(2) - phi, np.eye(2) - theta)
    impact = np.linalg.solve(gain, np.linalg.cholesky(gain @ sigma @ gain.mT))
    squares = (orthogonal**2).cumsum(axis=1)
    for bands, each in [
        (long.impulse_response(2, level=0.8), psi),
        (long.impulse_response(2, True, cumulative=True, level=0.8), orthogonal.cumsum(axis=1)),
        (long.impulse_response(2, identify="long_run", level=0.8), psi @ impact[:, None]),
        (long.variance_decomposition(3, level=0.8), squares / squares.sum(axis=3, keepdims=True)),
    ]:
        expected = each.mean(axis=0), each.std(axis=0, ddof=1), *np.quantile(each, [0.1, 0.9], 0)
        found = bands.mean, bands.stderr, bands.lower, bands.upper
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-12)


def test_plots_show_the_posterior(long):
    plt = pytest.importorskip("matplotlib.pyplot")
    for figure, values in [
        (long.plot_forecast(2), long.forecast(2).mean.big),
        (long.plot_impulse_response(2), long.impulse_response(2).mean[:, 0, 0]),
        (long.plot_variance_decomposition(3), long.variance_decomposition(3).mean[:, 0, 0]),
    ]:
        assert "credible" in figure.get_suptitle()
        assert any(np.array_equal(line.get_ydata(), values) for line in figure.axes[0].lines)
        plt.close(figure)


def test_each_sign_of_poor_mixing_is_named():
    good = np.random.default_rng(0).normal(size=(2, 1000, 2))
    assert chains.problems(good, ["a", "b"], 0) == []
    assert "3 of 2000 transitions diverged" in chains.problems(good, ["a", "b"], 3)[0]
    assert "target_accept=0.99" in chains.problems(good, ["a", "b"], 3)[1]
    assert "target_accept" not in chains.problems(good, ["a", "b"], 3, 1, 0.995)[1]
    shifted, wide, stuck = good.copy(), good.copy(), good.copy()
    shifted[0, :, 1] += 1
    wide[0, :, 1] *= 3
    stuck[..., 1] = 0
    for draws in (shifted, wide, stuck):
        assert "for b, above 1.01" in chains.problems(draws, ["a", "b"], 0)[0]
    assert "for b, below 200" in chains.problems(shifted, ["a", "b"], 0)[1]


def test_too_few_draws_warn_and_the_summary_says_so():
    with pytest.warns(jv.FitWarning, match="effective sample size") as caught:
        posterior = bayes.sample(SHORT, (1, 0), draws=20, warmup=20, chains=1)
    assert [warning.filename for warning in caught] == [__file__]
    assert "Warning: " in posterior.summary()
    advised = re.search(r"draws=(\d+) and a warmup of (\d+)", str(caught[0].message))
    followed = bayes.sample(SHORT, (1, 0), draws=int(advised[1]), warmup=int(advised[2]), chains=1)
    assert "Warning" not in followed.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fixed": {"phi": 0.5, "mu": 0, "sigma": [[1.0]]}}, "nothing to sample"),
        ({"shrink": "auto", "prior": {"phi_scale": 1}}, "does not go with shrink"),
        ({"exog": np.arange(20.0), "prior": {"mu_loc": 1}}, "both mu_loc and mu_scale"),
        ({"thin": 0}, "thin must"),
        ({"order": (-1, 0)}, "order"),
        ({"y": np.ones(20)}, "constant"),
        ({"y": np.r_[SHORT, np.inf]}, "inf"),
        ({"draws": 3}, "draws must"),
        ({"warmup": 0.5}, "warmup must"),
        ({"chains": 0}, "chains must"),
        ({"seed": None}, "seed must"),
        ({"target_accept": 1}, "target_accept must"),
        ({"prior": {"scale": 1}}, "keys among phi_scale"),
        ({"prior": {"mu_scale": -1}}, "mu_scale must be positive"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        bayes.sample(**{"y": SHORT, "order": (1, 0), **change})
