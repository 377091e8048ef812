"""Shocks that an instrument, or the signs of their effects, identify."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxvarma as jv
from tests.invented import invented

N = np.nan
ROWS = 400


def simulated(model, seed=0, rows=ROWS):
    """Data from an invented fit; the first of its rotated shocks; and that shock's impact."""
    rng, m = np.random.default_rng(seed), len(model.params.sigma)
    impact = np.linalg.cholesky(model.params.sigma) @ np.linalg.qr(rng.normal(size=(m, m)) + 1)[0]
    shocks, psi = rng.normal(size=(rows, m)), model.impulse_response(rows - 1).mean @ impact
    y = np.stack([np.einsum("kij,kj->i", psi[: t + 1], shocks[t::-1]) for t in range(rows)])
    return y, shocks[:, 0], impact[:, 0]


def certain(fit):
    """The fit, with estimates that have almost no error."""
    estimates = replace(fit._results.estimates, cov=fit._results.estimates.cov * 1e-8)
    return jv.Fit(replace(fit._results, estimates=estimates))


@pytest.fixture(scope="module")
def study():
    y, shock, impact = simulated(invented(2, (1, 1)))
    y[[30, 31, 200], [0, 1, 0]] = N
    z = shock + np.random.default_rng(1).normal(size=ROWS) / 2
    z[:20] = N
    return invented(2, (1, 1), y), z, impact


def test_cholesky_is_orthogonal(study):
    fit = study[0]
    assert_array_equal(fit.impulse_response(4, identify="cholesky"), fit.impulse_response(4, True))
    found = fit.historical_decomposition("cholesky")
    assert found.table().equals(fit.historical_decomposition().table())


def test_an_instrument_is_two_stage_least_squares(study):
    fit, z, truth = study
    found = fit.impulse_response(6, identify={"instrument": z, "series": "a"})
    errors = fit._results.data.y[0] - fit.fitted()
    used = ~np.isnan(errors).any(axis=1) & ~np.isnan(z)
    (own, other), design = errors[used].T, np.column_stack([np.ones(used.sum()), z[used]])
    first = design @ np.linalg.lstsq(design, own)[0]
    second = np.linalg.lstsq(np.column_stack([design[:, 0], first]), other)[0]
    assert_allclose(found.mean[..., 0], fit.impulse_response(6).mean @ [1, second[1]], atol=1e-12)
    assert_allclose(found.first_stage, first.var() / (own - first).var() * (used.sum() - 2))
    left = other - second[0] - second[1] * own
    classical = left.std() / first.std() / np.sqrt(used.sum())
    assert_allclose(found.stderr[0, :, 0], [0, classical], rtol=0.15)
    assert abs(found.mean[0, 1, 0] - truth[1] / truth[0]) < 3 * classical
    assert_allclose((found.upper - found.lower)[:2], 2 * 1.96 * found.stderr[:2], rtol=0.1)
    assert pickle.loads(pickle.dumps(found)).first_stage == found.first_stage


def test_the_first_residual_as_instrument_gives_choleskys_shock(study):
    y = np.nan_to_num(study[0]._results.data.y[0])
    errors = y - invented(2, (1, 1), y).fitted()
    fit = invented(2, (1, 1), y, fixed={"sigma": np.cov(errors.T)})
    identify = {"instrument": (y - fit.fitted())[:, 0], "series": 0}
    shares = fit.variance_decomposition(5, identify=identify).mean
    assert_allclose(shares, fit.variance_decomposition(5).mean[..., :1], atol=1e-3)
    history, ordered = fit.historical_decomposition(identify), fit.historical_decomposition()
    assert_allclose(history.shares, ordered.shares[..., :1], atol=1e-2)
    assert_allclose(history.base + history.shares.sum(axis=-1), y, atol=1e-12)


def test_an_instrument_is_matched_by_date(study):
    fit, z, _ = study
    index = pd.period_range("1990-01", periods=ROWS, freq="M")
    labels = replace(fit._results.labels, index=index, columns=pd.Index(["a", "b"]))
    dated, named = jv.Fit(replace(fit._results, labels=labels)), pd.Series(z, index).dropna()

    def responses(fit, z):
        return fit.impulse_response(2, identify={"instrument": z, "series": "a"})

    for same in (named, named[::-1], named.to_timestamp(how="end"), pd.Series(z), z * 1e-200):
        assert_allclose(responses(dated, same), responses(fit, z), atol=1e-12)
    with pytest.raises(ValueError, match="no date in common"):
        responses(dated, named.set_axis(named.index + 1000))
    with pytest.raises(ValueError, match="two rows for 1990-01"):
        responses(dated, pd.Series(z, pd.date_range("1990-01-01", periods=ROWS)))


def test_a_poor_instrument_warns(study):
    fit = study[0]
    noise = np.random.default_rng(2).normal(size=ROWS)
    with pytest.warns(jv.FitWarning, match="weak for 'a'") as caught:
        fit.impulse_response(2, identify={"instrument": noise, "series": "a"})
    assert caught[0].filename == __file__
    spike = np.arange(ROWS) == np.nanargmax(np.abs(fit.residuals()[:, 0]))
    with pytest.warns(jv.FitWarning, match="weak|One row"):
        found = fit.impulse_response(0, identify={"instrument": spike, "series": "a"})
    assert found.stderr[0, 1, 0] > 0.2


def test_signs_keep_an_arc_of_the_circle():
    """With two series a shock is an angle, so the answer is a matter of counting."""
    fit = certain(invented(2, (1, 1)))
    angles = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    each = fit.impulse_response(4, True).mean @ np.stack([np.cos(angles), np.sin(angles)])
    passes = (each[:2, 0] > 0).all(axis=0)
    identify = {"signs": {"a": 1}, "steps": 1, "draws": 20_000}
    found = fit.impulse_response(4, level=0.68, identify=identify)
    expected = np.quantile(each[..., passes], [0.16, 0.5, 0.84], axis=-1)
    assert_allclose(np.stack([found.lower, found.mean, found.upper])[..., 0], expected, atol=0.03)
    assert_allclose(found.accepted, 2 * passes.mean(), rtol=0.03)
    parts = (each[..., passes] ** 2).cumsum(axis=0)
    total = (fit.impulse_response(4, True).mean ** 2).sum(axis=2, keepdims=True).cumsum(axis=0)
    shares = fit.variance_decomposition(5, identify=identify).mean
    assert_allclose(shares[..., 0], np.median(parts / total, axis=-1), atol=0.02)


def test_several_shocks_match_rejection_of_whole_rotations():
    from scipy.stats import ortho_group

    fit, signs = certain(invented(3, (1, 1))), np.array([[1, 1], [N, -1], [N, 1]])
    rotations = ortho_group.rvs(3, 20_000, random_state=0)[..., :2]
    impact = np.linalg.cholesky(fit.params.sigma) @ rotations
    impact *= np.sign(impact[:, :1])
    passes = ~(impact * signs < 0).any(axis=(1, 2))
    found = fit.impulse_response(0, identify={"signs": signs, "draws": 5000})
    assert_allclose(found.mean[0], np.median(impact[passes], axis=0), atol=0.06)
    assert_allclose(found.accepted, passes.mean(), rtol=0.08)


def test_zeros_on_two_shocks_match_rotations_that_nearly_meet_them_in_either_order():
    """The first shock goes round the circle that its zero leaves, and the second round the first.
    Keep the pairs in which the second comes within a small angle of its own zero.
    """
    sigma = np.array([[1, 0.15, 0.3], [0.15, 1, -0.2], [0.3, -0.2, 1]])
    fit = certain(invented(3, (1, 0), fixed={"sigma": sigma}))
    root, angles = np.linalg.cholesky(sigma), np.arange(0.5, 1500)[:, None] * np.pi / 1500
    first = np.hstack([0 * angles, np.cos(angles), np.sin(angles)])
    second = np.cos(angles)[:, None] * [1, 0, 0] + np.sin(angles)[:, None] * np.cross(
        first, [1, 0, 0]
    )
    pairs = np.stack(np.broadcast_arrays(first, second), axis=-1)
    impact = root @ pairs[np.abs(second @ root[1]) < 0.005]
    impact *= np.sign(impact[:, [1, 0], [0, 1]])[:, None]
    expected = np.quantile(impact, [0.16, 0.5, 0.84], axis=0)
    signs, zeros = np.array([[N, 1], [1, N], [N, N]]), np.array([[0, N], [N, 0], [N, N]])
    for order in ([0, 1], [1, 0]):
        identify = {"signs": signs[:, order], "impact": zeros[:, order], "draws": 20_000}
        found = fit.impulse_response(0, level=0.68, identify=identify)
        quantiles = np.stack([found.lower, found.mean, found.upper])[:, 0]
        assert_allclose(quantiles[..., order], expected, atol=0.03)


@pytest.mark.parametrize("order", [(1, 1), jv.ErrorCorrection(1, 0, 1)])
def test_signs_with_enough_zeros_agree_with_the_delta_method(order):
    fixed = {"loading[a,1]": -0.4, "vectors[b,1]": -1.5} if order != (1, 1) else None
    fit, zeros = certain(invented(2, order, fixed=fixed)), {"long_run": [[N, 0], [N, N]]}
    exact = fit.impulse_response(3, identify=zeros)
    signs = np.where(np.eye(2), np.sign(exact.mean[0]), N)
    found = fit.impulse_response(3, identify={"signs": signs, **zeros})
    assert found.accepted == 1
    assert_allclose(found.mean, exact.mean, atol=1e-5)
    assert_allclose(found.stderr, exact.stderr, rtol=0.08)


def test_signs_and_zeros_hold_in_every_draw_and_reach_history(study):
    import matplotlib.pyplot as plt

    identify = {"signs": {"a": 1, "c": -1}, "impact": {"b": 0}}
    found = invented(3, (1, 1)).impulse_response(1, level=1 - 1e-9, identify=identify)
    assert found.lower[0, 0, 0] > 0 > found.upper[0, 2, 0]
    assert found.lower[0, 1, 0] == found.upper[0, 1, 0] == 0
    fit, both = study[0], {"signs": [[1, 1], [1, -1]]}
    history = fit.historical_decomposition(both)
    assert_allclose(history.base, fit.historical_decomposition().base, atol=1e-12)
    one = {"signs": {"a": 1, "b": -1}}
    assert len(fit.plot_variance_decomposition(3, identify=one).axes) == 2
    assert len(fit.plot_historical_decomposition(one).legends[0].get_texts()) == 2
    plt.close("all")


def test_signs_that_nothing_satisfies(monkeypatch):
    monkeypatch.setattr("jaxvarma._analysis.responses.restrictions._NUMBERS_PER_DRAW", 1000)
    fit = invented(2, (1, 0), fixed={"phi": -0.5 * np.eye(2)})
    with pytest.raises(ValueError, match=r"none of [\d,]+ random rotations"):
        fit.impulse_response(2, identify={"signs": {"a": 1}, "steps": 1})


@pytest.mark.parametrize(
    ("identify", "message"),
    [
        ({"instrument": np.ones(ROWS), "series": "a"}, "constant"),
        ({"instrument": np.full(ROWS, N), "series": "a"}, "in 0 of the rows"),
        ({"instrument": np.ones(7), "series": "a"}, "has 7 rows"),
        ({"instrument": np.ones((ROWS, 2)), "series": "a"}, "one series"),
        ({"instrument": np.ones(ROWS)}, "needs 'series'"),
        ({"instrument": np.ones(ROWS), "signs": {"a": 1}}, "'signs' does not go with"),
        ({"signs": {"c": 1}}, "neither one of the series"),
        ({"signs": {"a": 0}}, "zeros go under"),
        ({"signs": {}}, "no sign"),
        ({"signs": np.ones((2, 3))}, "1 to 2"),
        ({"signs": {"a": 1}, "steps": -1}, "steps"),
        ({"signs": {"a": 1}, "impact": {"a": 0}}, "both a sign and a zero"),
        ({"signs": {"a": 1}, "impact": {"b": 0}, "long_run": {"b": 0}}, "too many zeros"),
    ],
)
def test_bad_schemes_are_refused(study, identify, message):
    with pytest.raises(ValueError, match=message):
        study[0].impulse_response(2, identify=identify)
