import jax
import numpy as np
import pandas as pd
import pytest
import scipy
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._api.selection import evidence_score
from jaxvarma._model.forms.echelon import free_entries
from jaxvarma._runtime import programs
from tests import oracle

PHI0 = np.array([[1, 0], [-0.5, 1]])
PHI, THETA = np.array([[[0.7, 0], [0, 0]]]), np.array([[[-0.4, 0.5], [0, 0]]])
SIGMA, FORM = np.array([[1.0, 0.3], [0.3, 0.8]]), jv.Echelon((1, 0))


def plain(phi0, phi, theta, sigma, mu):
    return jv.Params(np.linalg.solve(phi0, phi), np.linalg.solve(phi0, theta), sigma, mu)


TRUTH = plain(PHI0, PHI, THETA, SIGMA, np.array([3.0, -1]))
Y = oracle.sample(0, TRUTH, 150)


def test_the_fit_is_a_dense_maximum_with_its_curvature(tmp_path):
    fit = jv.fit(Y, FORM)
    assert fit.names[:4] == ["phi0[y2,y1]", "phi1[y1,y1]", "theta1[y1,y1]", "theta1[y1,y2]"]
    assert list(fit.table().index) == fit.names

    def params(x):
        lags = np.array([[[[x[1], 0], [0, 0]]], [[x[2:4], [0, 0]]]])
        return plain([[1, 0], [x[0], 1]], *lags, x[[[6, 7], [7, 8]]], x[4:6])

    x = fit.table().estimate.to_numpy()
    oracle.assert_is_maximum(fit, lambda x: oracle.loglike(params(x), Y), x)
    for ours, theirs in zip(fit.params, plain(**fit.coef), strict=True):
        assert_allclose(ours, theirs, atol=1e-12)
    slopes = oracle.slope(lambda x: (params(x).phi - params(x).theta)[0], x)
    stderr = np.sqrt(np.einsum("ija,ab,ijb->ij", slopes, fit.cov_params, slopes))
    fit.save(tmp_path / "fit.json")
    for one in (fit, jv.load(tmp_path / "fit.json")):
        assert_allclose(one.impulse_response(1).stderr[1], stderr, 1e-6)
        assert one.summary() == fit.summary()


@pytest.mark.parametrize(
    ("indices", "count"), [((2, 1), 12), ((1, 2), 11), ((1, 2, 1), 23), ((2, 2), 16)]
)
def test_the_pattern_has_lutkepohls_number_of_coefficients(indices, count):
    assert sum(part.sum() for part in free_entries(indices, 2)) == count


def test_indices_share_a_program_and_equal_ones_are_unrestricted():
    jv.fit(Y, FORM)
    before = set(programs._programs)
    y = oracle.sample(0, oracle.random_params(3, 2, 1, 1, 0.8, 0.6), 200)
    fits = [jv.fit(y, jv.Echelon(indices)) for indices in ((0, 0), (0, 1), (1, 1))]
    assert set(programs._programs) == before
    assert_allclose(fits[2].loglike, jv.fit(y, (1, 1)).loglike, atol=1e-5)
    assert_allclose(fits[0].coef["sigma"], np.cov(y.T, bias=True), 1e-4)


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
def test_intervals_cover():
    fits = jv.fit_many([oracle.sample(seed, TRUTH, 250) for seed in range(200)], FORM)
    for key, truth in (("phi0", PHI0), ("phi", PHI), ("theta", THETA)):
        held = np.abs(fits.coef[key] - truth) < 1.96 * fits.stderr[key]
        assert 0.9 < held[fits.stderr[key] > 0].mean() < 0.985


@pytest.mark.filterwarnings("ignore:BOUNDARY")
def test_a_wide_prior_gives_the_maximum_likelihood_fit():
    wide = dict.fromkeys(("own", "cross", "own_ma", "cross_ma"), 100.0)
    plain, shrunk, learned = (jv.fit(Y, FORM, shrink=shrink) for shrink in (None, wide, "auto"))
    assert_allclose(shrunk.params.phi, plain.params.phi, atol=5e-3)
    assert_allclose(shrunk.aic, plain.aic, atol=0.2)
    assert learned.status == jv.Status.CONVERGED
    assert plain.loglike - 2 < learned.loglike < plain.loglike


def test_select_indices_finds_them_without_fitting_all():
    choice = jv.select_indices(Y, 1)
    assert choice.indices == (1, 0) and len(choice.table) < 4
    assert choice.best.bic == choice.table.bic.min()
    assert_allclose(choice.best.cov_params, jv.fit(Y, FORM).cov_params, 1e-3, 1e-7)
    for seed in range(5):
        noise = np.random.default_rng(seed).normal(size=(100, 2))
        with oracle.quietly():
            assert not jv.select_indices(noise, 1, criterion="aic").best.degenerate


def test_the_evidence_is_that_of_quadrature():
    truth = jv.Params(np.array([[[0.6]]]), np.array([[[-0.4]]]), np.eye(1), np.zeros(1))
    y = np.random.default_rng(0).normal(size=400)
    y = scipy.signal.lfilter([1, 0.4], [1, -0.6], y)[200:, None]
    record = jv.fit(y, jv.Echelon((1,)), mean=False, fixed={"sigma": [[1.0]]})._results
    axis = np.arange(-0.95, 0.96, 0.02)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2, 1, 1, 1)
    with jax.enable_x64(True):
        values = jax.vmap(lambda c: jv.loglike(truth._replace(phi=c[0], theta=c[1]), y))(grid)
    prior = sum(
        probability * scipy.stats.norm(0, spread).pdf(grid.reshape(-1, 2)).prod(axis=1)
        for spread, probability in ((0.4, 0.8), (1, 0.15), (2.5, 0.05))
    )
    expected = -2 * scipy.special.logsumexp(np.asarray(values), b=prior * 0.02**2)
    assert_allclose(evidence_score(record.model, record.estimates), expected, atol=0.2)


def test_indices_are_found_when_the_shocks_nearly_coincide():
    truth = TRUTH._replace(sigma=np.array([[1, 0.99], [0.99, 1]]))
    found = [jv.select_indices(oracle.sample(seed, truth, 150), 1).indices for seed in range(5)]
    assert found == [(1, 0)] * 5


def test_the_scores_of_indices_are_free_of_units():
    plain, scaled = (jv.select_indices(Y * units, 1).table for units in (1, [1e3, 1e-3]))
    assert plain.indices.tolist() == scaled.indices.tolist()
    assert_allclose(plain.score, scaled.score, atol=0.01)


def test_a_root_on_the_circle_does_not_lead_to_a_far_worse_model():
    shocks = np.random.default_rng(2).normal(size=(101, 2))
    y = shocks[1:] + shocks[:-1] * [1, 0]
    with oracle.quietly():
        plain, choice = jv.fit(y, FORM), jv.select_indices(y, 1)
    assert plain.degenerate and not choice.best.degenerate
    assert choice.indices == (1, 0) and choice.best.loglike > plain.loglike - 3


@oracle.needs_reference
@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
def test_flour_prices():
    y = pd.read_csv(oracle.REFERENCE / "data" / "flour_lp.csv")
    found = {
        k: jv.fit(y, jv.Echelon(k), mean=False, stderr=None)
        for k in ((0, 0, 0), (1, 0, 0), (1, 1, 1))
    }
    assert_allclose(
        [found[0, 0, 0].loglike, found[1, 0, 0].loglike], [-687.911, -670.781], atol=1e-3
    )
    assert found[1, 1, 1].loglike > -659.17
    assert_allclose(found[1, 0, 0].coef["phi0"][1:, 0], [-0.7196, -0.4547], atol=3e-3)
    assert_allclose(found[1, 0, 0].coef["theta"][0, 0], [0.9273, -1.2143, -0.0933], atol=5e-3)
    assert jv.select_indices(y, 1, mean=False, stderr=None).indices == (1, 0, 0)  # as published


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jv.Echelon(2), "an index for each series"),
        (lambda: jv.Echelon((1, -1)), "whole number"),
        (lambda: jv.fit(Y, jv.Echelon((1, 1, 1))), "3 indices, for 2 series"),
        (lambda: jv.fit(Y, jv.Echelon((10**9, 1))), "too large"),
        (lambda: jv.fit(Y, FORM, seasonal_order=(1, 0, 0, 4)), "seasonal_order .* Echelon"),
        (lambda: jv.fit(Y, FORM, fixed={"phi1[y2,y2]": 0.5}), "not free in Echelon"),
        (lambda: jv.select_indices(Y, 1, fixed={"mu": 0}), "no start or fixed"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
