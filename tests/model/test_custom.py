import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._model.specification import specify
from tests import oracle

START = {"beta": 0.1, "theta": 0.0, "sigma": [0.0, 0.0]}  # The names mean nothing to us.
LINK = np.array([[1.0, 0.3], [0.0, 1.0]])


def tied(x, xp=jnp):
    lags = x["beta"] * LINK[None], x["theta"] * xp.eye(2)[None]
    return jv.Params(*lags, xp.diag(xp.exp(x["sigma"])), xp.zeros(2))


def params(x):
    return tied({"beta": x[0], "theta": x[1], "sigma": x[2:]}, np)


TRUTH = np.array([0.6, -0.4, 4.0, -1.0])
Y = oracle.sample(0, params(TRUTH), 150)


@pytest.fixture(scope="module")
def fit():
    return jv.fit(Y, jv.Custom(tied, START))


def test_the_fit_is_a_dense_maximum_in_its_own_parameters(fit):
    assert fit.names == ["beta", "theta", "sigma[0]", "sigma[1]"] and set(fit.coef) == set(START)
    x = fit.table().estimate.to_numpy()
    oracle.assert_is_maximum(fit, lambda x: oracle.loglike(params(x), Y), x)
    assert_allclose(fit.params.phi, params(x).phi, atol=1e-12)
    held = jv.fit(Y, jv.Custom(tied, START), fixed={"theta": -0.4}, start=fit)
    assert held.coef["theta"] == -0.4 and held.loglike < fit.loglike


def test_a_saved_fit_holds_no_code_and_does_everything(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    assert "tied" not in (tmp_path / "fit.json").read_text()
    x = fit.table().estimate.to_numpy()
    slopes = oracle.slope(lambda x: (params(x).phi - params(x).theta)[0], x)
    stderr = np.sqrt(np.einsum("ija,ab,ijb->ij", slopes, fit.cov_params, slopes))
    for loaded in (jv.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert loaded.summary() == fit.summary()
        later = loaded.update(Y[:3])
        assert_allclose(later.loglike, oracle.loglike(fit.params, np.vstack([Y, Y[:3]])), 1e-10)
        assert_allclose(loaded.impulse_response(1).stderr[1], stderr, 1e-6, 1e-12)


def test_redundant_parameters_do_not_keep_the_search_from_the_maximum():
    def rotatable(x):
        return jv.Params(x["phi"], np.zeros((0, 2, 2)), x["root"] @ x["root"].T, x["mu"])

    y, start = (
        oracle.shipped("nag"),
        {"phi": np.zeros((1, 2, 2)), "root": np.eye(2), "mu": [0.0, 0]},
    )
    with pytest.warns(jv.FitWarning, match=r"NOT_IDENTIFIED.*root"):
        fit = jv.fit(y, jv.Custom(rotatable, start))
    assert_allclose(fit.loglike, jv.fit(y, (1, 0)).loglike, atol=1e-6)


def test_intervals_cover():
    ys = [oracle.sample(seed, params(TRUTH), 150) for seed in range(200)]
    fits = jv.fit_many(ys, jv.Custom(tied, START))
    table = fits.table()
    names = ["beta", "theta", "sigma[0]", "sigma[1]"]
    errors = table[[f"stderr({name})" for name in names]].to_numpy()
    assert 0.92 < (np.abs(table[names].to_numpy() - TRUTH) < 1.96 * errors).mean() < 0.975
    # After an update too, a block named beta is no table of regressors' slopes.
    assert_allclose(fits.update({0: Y[:1]}).coef["beta"], table["beta"], strict=True)


def test_programs_are_shared_only_by_functions_that_compute_the_same():
    constants = {"small": 0.5, "large": np.zeros(5000)}

    def scaled(x):
        extra = (constants["large"] * x["beta"]).sum()
        return tied(x | {"beta": constants["small"] * x["beta"] + extra})

    def form(function):
        return repr(specify(("a", "b"), (), jv.Custom(function, START)).form)

    first = form(scaled)
    assert form(lambda x: scaled(x)) == first != form(tied)
    constants["small"] = np.nextafter(0.5, 1)
    second = form(scaled)
    constants["large"][2500] = 1e-300
    assert len({first, second, form(scaled)}) == 3


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda x: x, {}, "wrong result: params must be Params"),
        (lambda x: tied(x)._replace(phi=jnp.eye(2)), {}, r"wrong result: phi has shape \(2, 2\)"),
        (lambda x: jv.Params([], [], jnp.eye(1), jnp.zeros(1)), {}, "1 series, but y has 2"),
        (lambda x: tied(x | {"beta": 1.5}), {}, "inadmissible: phi is not stationary"),
        (lambda x: tied(x | {"theta": 1.5}), {}, "inadmissible: theta is not invertible"),
        (lambda x: tied(x)._replace(sigma=-jnp.eye(2)), {}, "sigma is not positive"),
        (lambda x: tied(x | {"beta": jnp.log(-x["beta"])}), {}, "NaN or an infinity"),
        (lambda x: tied(x, np), {}, "use jax.numpy"),
        (tied, {"shrink": "auto"}, "shrink does not go with Custom"),
        (tied, {"cov": "diagonal"}, "cov='diagonal' does not go with Custom"),
        (tied, {"stderr": "fixed_sigma"}, "fixed_sigma' does not go with Custom"),
        (tied, {"mean": False}, "mean=False does not go with Custom"),
        (tied, {"exog": np.arange(150)}, "the key 'beta'"),
    ],
)
def test_bad_functions_and_pairs(function, options, message):
    with pytest.raises(ValueError, match=message):
        jv.fit(Y, jv.Custom(function, START), **options)
