"""Any two options together give the dense likelihood of the estimates, or an error naming both."""

import os
import re
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from tests import oracle

N = 90
Y = oracle.sample(5, oracle.random_params(5, 2, 1, 0, 0.6), N + 1)
X = np.random.default_rng(5).normal(size=(N + 1, 1))


def custom(x):
    return jv.Params(
        x["phi"], np.zeros((0, 2, 2)), x["root"] @ x["root"].T + np.eye(2) / 9, x["mu"]
    )


START = {"phi": np.zeros((1, 2, 2)), "root": np.eye(2), "mu": np.zeros(2)}
OPTIONS = {  # by a word that an error must use
    "exog": {"exog": X[:N]},
    "missing": {},
    "fixed": {"fixed": {"mu[0]": 0.5}},
    "cov": {"cov": "diagonal"},
    "shrink": {"shrink": "auto"},
    "shocks": {"shocks": "t"},
    "volatility": {"volatility": "garch"},
    "aggregate": {"aggregate": {0: [1.0, 0.5]}},
    "seasonal_order": {"seasonal_order": (1, 0, 0, 2)},
    "truncate": {"truncate": 1e-13},
    "method": {"method": "mauricio"},
    "multistep": {"method": "multistep"},
    "transform": {"transform": "log"},
    "calendar": {"calendar": jv.Calendar(cycles=(3,))},
    "outliers": {"outliers": "auto"},
    "stationary": {"stationary": False},
    "order": {"order": (1, (1, 0), 0)},
    "Echelon": {"order": jv.Echelon((1, 0))},
    "ErrorCorrection": {"order": jv.ErrorCorrection(1, 0, 1)},
    "Custom": {"order": jv.Custom(custom, START)},
    "Factors": {"order": jv.Factors(1, 1, 0, 0)},
}
PAIRS = [(a, b) for a, b in combinations(OPTIONS, 2) if not OPTIONS[a].keys() & OPTIONS[b].keys()]


def data_and_options(pair):
    y, options = Y.copy(), {"order": (1, 0), "stderr": None, "starts": 1}
    options |= OPTIONS[pair[0]] | OPTIONS[pair[1]]
    if "ErrorCorrection" in pair or "order" in pair:
        y[:, 0] += y[:, 1].cumsum() / 3
    if "missing" in pair:
        y[[7, 40], [0, 1]] = np.nan
    if "aggregate" in pair:
        y[::2, 0] = np.nan
    if "fixed" in pair and "Custom" not in pair:
        options["fixed"] = {"mu[y2]" if "Factors" in pair else "sigma[y2,y2]": 2.0}
    if "calendar" in pair:
        y[::3, 1] += 4
    if "outliers" in pair:
        y[51, 1] += 25
    return np.exp(y) if "transform" in pair else y, options


class Accepted(Exception):
    pass


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_a_refusal_names_both(pair, monkeypatch):
    def stop(*_):
        raise Accepted

    for start in ("_optimize.maximize.Search", "_families.regarima.single.solve"):
        monkeypatch.setattr(f"jaxvarma.{start}", stop)
    monkeypatch.setattr("jaxvarma._api.fitting.Fit", stop)  # Some routes need neither.
    y, options = data_and_options(pair)
    with pytest.raises((Accepted, ValueError)) as caught:
        jv.fit(y[:N], **options)
    if caught.type is ValueError:
        assert all(re.search(rf"\b{word}", str(caught.value)) for word in pair), caught.value


def dense(fit, y, pair):
    """The likelihood of what the steps leave, plus the Jacobian."""
    jacobian, is_differenced = 0, "order" in pair or "ErrorCorrection" in pair
    if "transform" in pair:
        y = np.log(y)
        jacobian = -np.nansum(y[is_differenced:])
    if "calendar" in pair:
        effects = fit.effects().estimate.to_numpy().reshape(2, 3).T
        y = y - (effects - effects.mean(axis=0))[np.arange(len(y)) % 3]
    if "outliers" in pair:
        assert 51 in fit.outliers.time.tolist()
        y = y.copy()
        for row, name, kind, size, _ in fit.outliers.to_numpy():
            y[row : None if kind == "level" else row + 1, int(name[1]) - 1] -= size
    found = dense_of_the_model(fit, y, pair)
    return found and found + jacobian


def dense_of_the_model(fit, y, pair):
    """None for sums with t shocks or GARCH, and for routes that have dense tests of their own."""
    if {"multistep", "stationary", "Factors"} & set(pair):
        return None
    fitted = X[: len(y)] @ fit.coef["beta"].T if "exog" in pair else 0.0
    is_differenced = "order" in pair or "ErrorCorrection" in pair
    projection = np.diag([1.0, 0.0])
    if "ErrorCorrection" in pair:
        projection = np.eye(2) - np.vstack([fit.coef["vectors"].T, np.zeros(2)])
    if "aggregate" in pair:
        if "shocks" in pair or "volatility" in pair:
            return None
        d = projection if is_differenced else 0
        return oracle.through_sums(fit.params, y, {0: [1.0, 0.5]}, d, fitted)[0]
    w = y[1:] - y[:-1] @ projection.T if is_differenced else y - fitted
    if "volatility" in pair:
        law = [fit.coef.get(key) for key in ("arch", "garch", "df")]
        return oracle.garch(fit.params, w, *law, N - is_differenced)[0]
    if "shocks" in pair:
        return oracle.student_loglike(fit.params, w, fit.df)
    if is_differenced:
        return oracle.projected(fit.params, y - fitted, projection)[0]
    return oracle.loglike(fit.params, y - fitted)


def drawn(count):
    """Each pair compiles, so the suite fits a seeded few. `ALL_PAIRS=1` fits them all."""
    order = np.random.default_rng(0).permutation(len(PAIRS))
    return [PAIRS[i] for i in (order if os.environ.get("ALL_PAIRS") else order[:count])]


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
@pytest.mark.parametrize("pair", drawn(10), ids="+".join)
def test_the_answer_is_right_and_survives_saving_and_updating(pair, tmp_path):
    y, options = data_and_options(pair)
    try:
        fit = jv.fit(y[:N], **options)
    except ValueError as error:
        assert all(word in str(error) for word in pair)
        return
    assert fit.converged and np.isfinite(fit.aic)
    fit.save(tmp_path / "fit.json")
    loaded, exog = jv.load(tmp_path / "fit.json"), X[N:] if "exog" in pair else None
    assert loaded.summary() == fit.summary()
    assert np.array_equal(loaded.forecast(1, exog).upper, fit.forecast(1, exog).upper)
    for one, rows in ((fit, y[:N]), (loaded.update(y[N:], exog), y)):
        if (expected := dense(fit, rows, pair)) is not None:
            assert_allclose(one.loglike, expected, 1e-7)


@pytest.mark.parametrize(
    "option",
    [{"transform": "log"}, {"calendar": "auto"}, {"outliers": "auto"}, {"method": "multistep"}],
)
def test_calls_that_take_no_steps_name_both(option):
    from jaxvarma import bayes

    for name, call in {
        "select_order": lambda: jv.select_order(Y, 1, 0, **option),
        "select_indices": lambda: jv.select_indices(Y, 1, **option),
        "bayes.sample": lambda: bayes.sample(Y, (1, 0), **option),
    }.items():
        with pytest.raises(ValueError, match=f"{next(iter(option))}.* does not go with {name}"):
            call()
