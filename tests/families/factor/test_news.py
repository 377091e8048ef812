"""`news` for every kind of fit. `test_exact.py` has factor models against dense conditioning."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests.families.factor.dense import Dense, coefficients, simulated

MONTHS = pd.period_range("2010-01", periods=64, freq="M")
COEF = coefficients(4, 1, 1, 0, seed=2)
Y = pd.DataFrame(simulated(COEF, 64), MONTHS, ["a", "$b$", "c", "d"])


@pytest.fixture(scope="module")
def fit():
    return jv.fit(Y[:60], jv.Factors(1), fixed=COEF)


def test_statsmodels_gives_the_same_news():
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    coef, new = COEF | {"mu": np.zeros(4)}, Y[:63].copy()
    new["d"], new.iloc[-1, 1] = new.d.where(MONTHS[:63].month % 3 == 0), np.nan
    new.iloc[-1, 3] = np.nan
    old = new[:61].copy()
    old.iloc[-1, 2] = np.nan
    own = [coef[key].ravel() for key in ("loadings", "phi", "rho", "variance")]

    def rival(table):
        quarterly = table.d[2::3].set_axis(table.index[2::3].asfreq("Q")).to_frame()
        model = DynamicFactorMQ(table.iloc[:, :3], endog_quarterly=quarterly, standardize=False)
        return model.smooth(np.concatenate([*own[:2], [1.0], *own[2:]]))

    theirs = rival(old).news(rival(new), "2015-03", "d", comparison_type="updated")
    fit = jv.fit(old, jv.Factors(1), fixed=coef, aggregate={"d": [1, 2, 3, 2, 1]})
    news = fit.news(new[-3:], "d", "2015Q1")
    assert_allclose(fit.loglike, rival(old).llf, 1e-8)
    assert_allclose(news.table.weight, theirs.weights.iloc[:, -1], atol=1e-7)
    assert_allclose(news.table.expected, theirs.update_forecasts, atol=1e-7)
    assert_allclose(news.after, theirs.post_impacted_forecasts.d.iloc[0], atol=1e-7)


def test_a_varma_against_dense_conditioning():
    """Two factors with almost no noise are a VAR."""
    coef = coefficients(2, 2, 1, 0, 0) | {"loadings": np.eye(2), "variance": np.full(2, 1e-11)}
    dense = Dense(coef, 64)
    old = pd.DataFrame(dense.draw(), MONTHS)
    new = old.copy()
    old.iloc[60:], old.iloc[57:, 0], new.iloc[62:], new.iloc[58:, 0] = (np.nan,) * 4
    new.iloc[58, 1] += 1
    new.iloc[59, 1] += 1e-13  # too small a change to show its weight
    fit = jv.fit(old[:60], (1, 0), fixed={"phi": coef["phi"], "sigma": np.eye(2), "mu": coef["mu"]})
    news, changed = fit.news(new[50:62], 0, "2015-04"), (new.notna() & (new != old)).to_numpy()
    weights = dense.weights(new.to_numpy(), dense.sums)[63, 0][changed[new.notna()]]
    assert_allclose(news.table.weight, weights, atol=1e-7)
    assert_allclose(news.before, dense.given(old.to_numpy(), dense.sums)[0][63, 0], atol=1e-7)
    assert_allclose(news.table.impact.sum(), news.after - news.before, atol=1e-10)
    assert news.table.revised.tolist() == [False, True, True, False, False]


@pytest.mark.parametrize(
    "make",
    [
        lambda y: jv.fit(y, jv.Factors(1), fixed=COEF, transform="log"),
        lambda y: jv.fit(y, (1, 0), method="multistep", transform="log", outliers="auto"),
        lambda y: jv.auto(y.c),
    ],
)
def test_impacts_add_up_through_steps(make):
    y = np.exp(Y)
    y.iloc[57, 2] = np.nan
    fit = make(y[:60])
    y = y[list(fit.fitted())]
    news, blank = fit.news(y[60:62], "c", "2015-04"), y[60:] * np.nan
    assert_allclose(news.before, fit.update(blank).impute().mean.c.iloc[-1])
    assert_allclose(news.after, fit.update(y[60:62]).update(blank[2:]).impute().mean.c.iloc[-1])
    for one in (news, fit.news(1.5 * np.exp(Y.c[56:59]), "c", "2015-02")):
        table = one.table
        assert_allclose(table.impact.sum(), one.after - one.before, atol=1e-10)
        assert_allclose(table.impact, table.weight * (table.observed - table.expected), atol=1e-10)


def test_the_ways_to_name_rows_and_times(fit):
    expected = fit.news(Y[60:61], "a", "2015-03")
    stamped = jv.fit(Y[:60].to_timestamp(), jv.Factors(1), fixed=COEF)
    bare = jv.fit(Y[:60].to_numpy(), jv.Factors(1), fixed=COEF)
    others = [
        fit.news(Y[:61], 0, "2015Q1"),
        fit.news(Y.iloc[60], "a", pd.Timestamp("2015-03-31")),
        fit.news(Y.to_numpy()[60], "a", 62),
        stamped.news(Y[60:61].to_timestamp(), "a", "2015Q1"),
        stamped.news(Y[60:61].to_timestamp(), "a", pd.Timestamp("2015-03-01")),
        bare.news(Y.to_numpy()[60:61], 0, 62),
    ]
    for news in others:
        assert_allclose(news.table.impact, expected.table.impact)
    assert fit.news(Y.c[61:62], "a", "2015-03").table.series.tolist() == ["c"]
    assert "No cell is new" in repr(fit.news(Y[:60], "a", "2015-03"))


def test_the_plot_runs_from_before_to_after(fit):
    news = fit.news(Y[60:62], "a", "2015-04")
    (axes,) = news.plot(7).axes
    first, *_, last = axes.patches
    assert_allclose([first.get_x(), last.get_x() + last.get_width()], [news.before, news.after])
    assert axes.get_yticklabels()[-1].get_text() == "1 others"
    assert not any(label.get_parse_math() for label in axes.get_yticklabels())
    plt.close("all")


def test_bad_requests(fit, tmp_path):
    cases = {
        "neither one of the series": (Y[60:], "z", "2015-03"),
        "time is '1999-01'": (Y[60:], "a", "1999-01"),
        "time is 'soon'": (Y[60:], "a", "soon"),
        "label 1990-01": (Y[:1].shift(-240, freq="M"), "a", "2015-03"),
        "two rows for": (Y.iloc[[60, 60]], "a", "2015-03"),
    }
    for message, arguments in cases.items():
        with pytest.raises(ValueError, match=message):
            fit.news(*arguments)
    fit.save(tmp_path / "fit.json")
    with pytest.raises(ValueError, match="data=True"):
        jv.load(tmp_path / "fit.json").news(Y[60:], "a", "2015-03")


def test_update_takes_a_release_of_some_series_as_news_does(fit):
    release = Y[60:62][["c", "a"]]
    found = fit.update(release).forecast(1).mean
    assert found.equals(fit.update(release.reindex(columns=Y.columns)).forecast(1).mean)
    assert_allclose(found.d, fit.news(release, "d", "2015-03").after)


def test_a_quarterly_release_stands_in_its_last_month():
    y = Y.assign(d=Y.d.where(MONTHS.month % 3 == 0))
    fit = jv.fit(y[:61], jv.Factors(1), fixed=COEF, aggregate={"d": [1, 2, 3, 2, 1]})
    release = pd.Series([0.7], pd.PeriodIndex(["2015Q1"], freq="Q"), name="d")
    assert_allclose(fit.news(release, "d", "2015Q1").after, 0.7, atol=1e-6)
    with pytest.warns(jv.FitWarning, match="2015-02"):
        assert_allclose(fit.update(release).impute(aggregated=True).mean.d["2015-03"], 0.7)
    day = release.set_axis(pd.PeriodIndex(["2015-02-10"], freq="D"))  # which is no month's figure
    with pytest.raises(ValueError, match="2015-02-10"):
        fit.news(day, "d", "2015Q1")
    with pytest.raises(ValueError, match="2015-02-10"):
        fit.update(day)
