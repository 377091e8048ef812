import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle

TRUTH = oracle.random_params(3, 2, 1, 1, 0.6, 0.3)
Y = oracle.sample(0, TRUTH, 100)


@pytest.fixture(scope="module")
def fit():
    return jv.fit(Y, (2, 1), shrink="auto")


def shock_sizes(y):
    """Of each series' least-squares AR(4), about its mean."""
    w = y - y.mean(axis=0)
    lagged = np.stack([w[4 - lag : -lag] for lag in range(1, 5)], axis=2)
    return np.sqrt([np.linalg.lstsq(lagged[:, i], w[4:, i])[1][0] / (len(w) - 8) for i in range(2)])


def test_the_estimate_is_the_mode_and_the_scales_are_mackays(fit):
    size, scales, own = shock_sizes(Y), fit.shrink, np.eye(2, dtype=bool)
    lags = np.array([1.0, 2])[:, None, None]
    spread = size[:, None] / size * np.where(own, scales["own"] / lags, scales["cross"] / lags**2)
    precision = np.r_[spread.ravel() ** -2, [scales["own_ma"] ** -2] * 2]
    x = fit.table().estimate[fit.names].to_numpy()

    def loglike(x):
        blocks = x[:8].reshape(2, 2, 2), np.diag(x[8:10])[None], x[[[12, 13], [13, 14]]], x[10:12]
        return oracle.loglike(jv.Params(*blocks), Y)

    slope = oracle.slope(loglike, x)
    assert_allclose(fit.loglike, loglike(x), 1e-11)
    assert_allclose(slope[:12], np.r_[precision * x[:10], 0, 0], atol=2e-3)
    assert_allclose(fit.gradient["phi"].ravel(), slope[:8], atol=1e-6)
    shares = 1 - precision * np.diag(fit.cov_params)[:10]
    assert_allclose((fit.aic + 2 * fit.loglike) / 2, 5 + shares.sum(), atol=0.4)
    is_own = np.r_[own.ravel(), own.ravel(), False, False]
    squares = (precision * x[:10] ** 2)[is_own].sum() * scales["own"] ** 2
    assert_allclose(scales["own"] ** 2, (squares + 3 * 0.2**2) / (shares[is_own].sum() + 3), 0.15)
    assert np.isfinite(fit.impulse_response(4).upper).all()


def test_given_scales_give_the_same_fit_and_are_saved(fit, tmp_path):
    again = jv.fit(Y, (2, 1), shrink=fit.shrink)
    assert again.shrink == fit.shrink and jv.fit(Y, (1, 0)).shrink is None
    assert_allclose(again.loglike, fit.loglike, atol=1e-3)
    assert_allclose(again.coef["phi"], fit.coef["phi"], atol=1e-4)
    fit.save(tmp_path / "fit.json")
    loaded = jv.load(tmp_path / "fit.json")
    assert (loaded.shrink, loaded.aic, loaded.summary()) == (fit.shrink, fit.aic, fit.summary())
    tight = jv.fit(Y, (2, 1), shrink={"own": 1e-6, "cross": 0})
    assert np.abs(tight.coef["phi"]).max() < 1e-8 and tight.shrink["own_ma"] != 0.3


def test_units_and_the_order_of_columns_do_not_matter(fit):
    units = np.array([1e-5, 1e7])
    other = jv.fit((Y[:, ::-1] + 1000) * units, (2, 1), shrink="auto")
    assert other.shrink == pytest.approx(fit.shrink, 1e-6)
    assert_allclose((other.forecast(3).upper / units - 1000)[:, ::-1], fit.forecast(3).upper, 1e-5)


def test_each_member_learns_its_own_prior():
    with pytest.warns(jv.FitWarning, match="1 BAD_DATA"):
        fits = jv.fit_many([oracle.sample(1, TRUTH, 180), Y, Y * 0], (2, 1), shrink="auto")
    fit = jv.fit(Y, (2, 1), shrink="auto")
    assert_allclose([*fits[1].shrink.values()], [*fit.shrink.values()], 1e-12)
    assert_allclose(fits.loglike[1], fit.loglike, 1e-13)
    assert fits.shrink["own"][0] != fit.shrink["own"]


def test_more_coefficients_than_observations():
    y = Y[:5]
    with pytest.raises(ValueError, match="too few observations"):
        jv.fit(y, (2, 1))
    fit = jv.fit(y, (2, 1), shrink="auto")
    assert fit.converged and len(fit.names) > y.size
    assert_allclose(fit.loglike, oracle.loglike(fit.params, y), 1e-10)
    assert (fit.forecast(1).stderr > 0.5 * y.std(axis=0)).all()


def test_it_forecasts_better_than_the_maximum_of_an_overfitted_model():
    ys = np.array([oracle.sample(seed, TRUTH, 160) for seed in range(20)])
    errors = []
    for shrink in ("auto", None):
        with oracle.quietly():
            fits = jv.fit_many(ys[:, :60], (2, 1), shrink=shrink, stderr=None)
        later = [
            fit.update(y[60:]).residuals("prediction")[60:] for fit, y in zip(fits, ys, strict=True)
        ]
        errors.append(np.median(np.mean(np.square(later), axis=1) / np.diag(TRUTH.sigma)))
    assert errors[0] < 1.2 < errors[1]


def test_first_lags_and_drifts_move_the_prior():
    tight = {"first_lags": {"theta": ([0.3, -0.2], 1e-4)}, "drifts": [True, False]}
    fit, usual = (jv.fit(Y + 0.3, (2, 1), shrink=shrink) for shrink in (tight, "auto"))
    assert np.abs(np.diag(fit.coef["theta"][0]) - [0.3, -0.2]).max() < 1e-4
    assert abs(fit.coef["mu"][0]) < abs(usual.coef["mu"][0])


BAD_FIRST_LAGS = [3, {"mu": (0, 1)}, {"phi": (0, 0)}, {"phi": 1}, {"phi": ([0, 0, 0], 1)}]


@pytest.mark.parametrize(
    "shrink",
    [
        *(True, "yes", {"own": -1}, {"own": np.nan}, {"lag": 1}),
        *({"repulsion": -1}, {"drifts": "no"}, {"drifts": [True]}),
        *({"first_lags": bad} for bad in BAD_FIRST_LAGS),
    ],
)
def test_bad_shrink(shrink):
    with pytest.raises(ValueError, match="shrink"):
        jv.fit(Y, (2, 1), shrink=shrink)
