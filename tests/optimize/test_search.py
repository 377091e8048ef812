"""The search: its options, its statuses, and the maxima that it must reach."""

import _thread
import threading
import warnings

import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from statsmodels.datasets import macrodata
from statsmodels.tsa.api import VAR

import jaxvarma as jv
from jaxvarma._model import lag_algebra
from tests import oracle

TRUTH = jv.Params(
    np.array([[[0.7, 0.2], [-0.1, 0.5]]]),
    np.array([[[-0.4, 0.1], [0.2, -0.5]]]),
    np.array([[1.0, 0.3], [0.3, 0.5]]),
    np.array([1.0, -2.0]),
)
Y = oracle.sample(0, TRUTH, 200)
NOISE = np.random.default_rng(3).normal(size=(121, 2))


def warned(status, *args, **options):
    with pytest.warns(jv.FitWarning, match=status.name) as caught:
        fit = jv.fit(*args, **options)
    assert len(caught) == 1
    assert fit.status == status
    return fit


def vector(fit):
    rest = [fit.coef[key].ravel() for key in fit.coef if key != "sigma"]
    return np.concatenate([*rest, fit.coef["sigma"][np.tril_indices(len(fit.coef["sigma"]))]])


def params_of(x):
    return jv.Params(
        x[:4].reshape(1, 2, 2), x[4:8].reshape(1, 2, 2), x[[[10, 11], [11, 12]]], x[8:10]
    )


def test_an_easy_fit_is_a_dense_maximum_and_pays_for_two_starts():
    fit = jv.fit(Y, (1, 1))
    assert (fit.status, fit.starts, fit.starts_at_best) == (jv.Status.CONVERGED, 2, 2)
    assert 0 < fit.iterations < fit.evaluations < 60
    assert_allclose(fit.loglike, oracle.loglike(fit.params, Y), 1e-11)
    slope = oracle.slope(lambda x: oracle.loglike(params_of(x), Y), vector(fit))
    assert slope @ fit.cov_params @ slope < 1e-8
    assert_allclose(fit.gradient["phi"].ravel(), slope[:4], atol=1e-7)
    assert np.array_equal(vector(jv.fit(Y, (1, 1))), vector(fit))


def test_covariances_match_dense_differences():
    y = Y[:60]
    x = vector(jv.fit(y, (1, 1), starts=1))

    def by_row(x):
        root = np.linalg.cholesky(oracle.covariance(params_of(x), 60))
        z = np.linalg.solve(root, (y - x[8:10]).ravel())
        return (-np.log(np.diag(root)) - z**2 / 2).reshape(60, 2).sum(axis=1)

    scores = oracle.slope(by_row, x)
    hessian = -oracle.slope(lambda x: oracle.slope(by_row, x).sum(axis=0), x)
    inverse, is_sigma = np.linalg.inv(hessian), np.arange(13) >= 10
    expected = {
        "hessian": inverse,
        "fixed_sigma": np.linalg.inv(hessian * (is_sigma[:, None] == is_sigma)),
        "opg": np.linalg.inv(scores.T @ scores),
        "robust": inverse @ scores.T @ scores @ inverse,
    }
    for kind, cov in expected.items():
        fit = jv.fit(y, (1, 1), stderr=kind, starts=1)
        assert_allclose(fit.cov_params, cov, 1e-4, 1e-6)
        assert_allclose(np.diag(fit.corr_params), 1)


@pytest.mark.parametrize("scale", [(1e-8, 1e8), (1e8, 1e8), (1e-8, 1.0)], ids=str)
def test_units_do_not_matter(scale):
    s, base = np.array(scale), jv.fit(Y, (1, 1))
    shift = 1e5 * Y.std(axis=0)
    fit = jv.fit((Y + shift) * s, (1, 1))
    assert_allclose(fit.loglike + 200 * np.log(s).sum(), base.loglike, atol=1e-7)
    for key, unit in {"phi": s[:, None] / s, "mu": s, "sigma": np.outer(s, s)}.items():
        assert_allclose(fit.coef[key] / unit - shift * (key == "mu"), base.coef[key], atol=1e-8)
        assert_allclose(fit.stderr[key] / unit, base.stderr[key], 1e-7)


def test_a_regressors_offset_moves_only_the_mean():
    x = NOISE[:, 1]
    y = Y[:121, 0] + 2 * x
    base, fit = (jv.fit(y, (1, 0), exog=(x + shift) * 1e-6, tol=0.01) for shift in (0, 1e5))
    move = np.eye(4)
    move[1, 2] = -0.1
    assert_allclose(vector(fit), move @ vector(base), 1e-7)
    assert_allclose(fit.cov_params, move @ base.cov_params @ move.T, 1e-5)
    slopes = [np.hstack([g.ravel() for g in f.gradient.values()]) for f in (base, fit)]
    assert_allclose(slopes[1], slopes[0] @ np.linalg.inv(move), 1e-2, 1e-7)
    assert jv.fit(y, (1, 0), exog=(x + 1e5) * 1e-6, start=fit).evaluations < 10


def test_a_cancelling_pair_on_the_circle_is_a_boundary():
    y = NOISE[:, 0] + 0.4 * (-1) ** np.arange(121)
    fit = warned(jv.Status.BOUNDARY, y, (1, 1), stderr=None)
    assert "phi has the inverse root -1.0000" in fit.message
    assert_allclose(fit.loglike, oracle.loglike(fit.params, y), atol=1e-4)


def test_a_maximum_on_the_circle_is_cheap_and_named():
    y = np.diff(NOISE[:, 0])
    fit = warned(jv.Status.BOUNDARY, y, (1, 1))
    assert fit.converged
    assert fit.evaluations < 500
    assert "theta has the inverse root 1.0000" in fit.message
    assert np.isnan(fit.stderr["theta"]).all()
    assert jv.evaluate(fit.params, y).fault == jv.Fault.NONE
    assert_allclose(fit.loglike, oracle.loglike(fit.params, y), 1e-10)
    on_circle = warned(jv.Status.BOUNDARY, y, (1, 1), fixed={"theta": 1.0})
    assert_allclose(on_circle.loglike, fit.loglike, atol=1e-6)


def test_the_circle_is_reached_with_fixed_entries_too():
    shocks = np.random.default_rng(5).normal(size=(121, 2))
    y = shocks[1:] - shocks[:-1] @ np.array([[1, 0], [0.1, 0.5]]).T
    fixed = {"phi": 0.0, "theta1[y1,y2]": 0.0, "theta1[y2,y1]": 0.1}
    fit = warned(jv.Status.BOUNDARY, y, (1, 1), fixed=fixed, starts=1, stderr=None)
    assert fit.evaluations < 300
    assert fit.coef["theta"][0, 1, 0] == 0.1
    assert fit.stderr["theta"][0, 1, 0] == 0

    def loss(v):
        root = np.array([[v[2], 0], [v[3], v[4]]])
        theta = np.array([[[v[0], 0], [0.1, v[1]]]])
        return -oracle.loglike(jv.Params(theta[:0], theta, root @ root.T, v[5:] / 100), y)

    bounds = [(-1, 1)] * 2 + [(0.1, 3), (-2, 2), (0.1, 3)] + [(-50, 50)] * 2
    best = scipy.optimize.minimize(loss, [0.9, 0.5, 1, 0, 1, 0, 0], bounds=bounds, tol=1e-12)
    assert_allclose(fit.loglike, -best.fun, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_reflection_keeps_the_autocovariances(seed):
    params = oracle.random_params(seed, 3, 0, 2, ma=1.6)
    theta, sigma = lag_algebra.reflect(params.theta, params.sigma)
    assert oracle.radius(theta) < 1
    mirror = params._replace(theta=theta, sigma=sigma)
    assert_allclose(oracle.autocovariances(mirror, 4), oracle.autocovariances(params, 4), atol=1e-9)


@pytest.mark.parametrize("stderr", ["hessian", None])
def test_unidentified_parameters_are_named_and_get_no_errors(stderr):
    # With y2's row of phi and theta at zero, y2 is its own shock: its two columns act as one.
    fixed = {key: [[[np.nan, np.nan], [0, 0]]] for key in ("phi", "theta")}
    fixed["mu[y2]"] = 0.0
    y = np.column_stack([Y[:120, 0], NOISE[1:, 1]])
    y[:, 1] *= np.arange(120) < 119
    fit = warned(jv.Status.NOT_IDENTIFIED, y, (1, 1), fixed=fixed, stderr=stderr)
    assert fit.converged
    assert "phi1[y1,y2], theta1[y1,y2]" in fit.message
    assert np.isnan(fit.stderr["phi"][0, 0, 1])
    assert np.isfinite(fit.stderr["phi"][0, 0, 0]) == (stderr is not None)


def test_running_out_of_evaluations_can_be_resumed():
    short = warned(jv.Status.MAX_EVALS, Y, (1, 1), max_evals=3)
    assert (short.converged, short.evaluations) == (False, 3)
    assert np.isnan(short.stderr["phi"]).all()
    assert_allclose(short.loglike, oracle.loglike(short.params, Y), 1e-10)
    for start in (short, short.params, short.coef, {"theta1[y1,y1]": -0.3}):
        resumed = jv.fit(Y, (1, 1), start=start)
        assert resumed.starts == 1
        assert_allclose(resumed.loglike, jv.fit(Y, (1, 1)).loglike, atol=1e-7)


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
def test_starts_that_give_up_save_work_and_no_monitor_changes_that():
    fit = jv.fit(NOISE, (1, 1), stderr=None)  # White noise has many maxima.
    in_full = jv.fit(NOISE, (1, 1), stderr=None, starts=fit.starts)
    assert fit.starts == 18
    assert fit.evaluations < in_full.evaluations
    assert_allclose(fit.loglike, in_full.loglike, atol=1e-3)
    assert_allclose(fit.loglike, oracle.loglike(fit.params, NOISE), atol=1e-6)
    watched = jv.fit(NOISE, (1, 1), stderr=None, monitor=lambda progress: None)
    assert (watched.loglike, watched.evaluations) == (fit.loglike, fit.evaluations)


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
@pytest.mark.parametrize("seed", range(6))
def test_no_monitor_moves_the_point_where_a_search_leaves_numpy(seed):
    y = np.random.default_rng(seed).normal(size=NOISE.shape)
    fits = [jv.fit(y, (1, 1), stderr=None, monitor=each) for each in (None, 7, lambda _: None)]
    assert len({(fit.loglike, fit.evaluations, fit.starts) for fit in fits}) == 1


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
def test_a_cap_that_leaves_the_best_point_rough_is_reported():
    statuses = set()
    for cap in range(20, jv.fit(NOISE, (1, 1), stderr=None).evaluations + 50, 50):
        fit = jv.fit(NOISE, (1, 1), stderr=None, max_evals=cap)
        statuses.add(fit.status)
        assert fit.evaluations <= cap
        if fit.converged:
            assert jv.fit(NOISE, (1, 1), stderr=None, start=fit).loglike < fit.loglike + 1e-5
    assert jv.Status.MAX_EVALS in statuses
    assert jv.Status.STALLED not in statuses


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
def test_maxima_at_the_ends_of_a_cancelling_ridge_are_found():
    # The highest maximum of each has phi and theta close together, and beyond 0.8 in size.
    seeds = (35, 40, 130, 161, 243, 244, 274, 286)
    ys = np.array([np.random.default_rng(seed).normal(size=200) for seed in seeds])
    highest = np.full(len(ys), -np.inf)
    for along in np.linspace(-3, 3, 31):
        for across in np.linspace(-0.75, 0.75, 7):
            phi, theta = np.tanh([along, along + across]).reshape(2, 1, 1, 1)
            cov = oracle.covariance(jv.Params(phi, theta, np.eye(1), np.zeros(1)), 200)
            root = np.linalg.cholesky(cov)
            variances = np.mean(np.linalg.solve(root, (ys.T - ys.mean(axis=1))) ** 2, axis=0)
            profile = -100 * (np.log(2 * np.pi * variances) + 1) - np.log(root.diagonal()).sum()
            highest = np.maximum(highest, profile)
    assert (jv.fit_many(ys, (1, 1), stderr=None).loglike > highest - 1e-6).all()


def test_a_start_far_from_the_maximum_needs_few_evaluations():
    far = jv.Params(-TRUTH.phi, -TRUTH.theta, 30 * np.eye(2), np.zeros(2))
    fit = jv.fit(Y, (1, 1), start=far)
    assert_allclose(fit.loglike, jv.fit(Y, (1, 1)).loglike, atol=1e-7)
    assert fit.evaluations < 60


def test_an_exact_function_of_the_past_stalls_and_says_why():
    y = np.column_stack([Y[1:, 0], Y[:-1, 0]])
    fit = warned(jv.Status.STALLED, y, (1, 0))
    assert not fit.converged
    assert "sigma is shrinking to zero" in fit.message


@pytest.mark.parametrize("order", [(1, 0), (1, 1)], ids=str)
@pytest.mark.parametrize("name", ["walk", "twice", "ramp", "spike", "explosive", "two values"])
def test_awkward_series_get_an_honest_result(name, order):
    t = np.arange(121.0)
    first = {
        "walk": NOISE[:, 0].cumsum(),
        "twice": NOISE[:, 0].cumsum().cumsum(),
        "ramp": t,
        "spike": 1.0 * (t == 50),
        "explosive": 1.1**t + NOISE[:, 0],
        "two values": t % 2,
    }[name]
    y = np.column_stack([first, NOISE[:, 1].cumsum()])
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = jv.fit(y, order)
    assert [w.category for w in caught] == [jv.FitWarning] * (fit.status != jv.Status.CONVERGED)
    assert np.isfinite(fit.loglike)
    assert np.isfinite(fit.forecast(2).mean).all()
    assert "nan" not in " ".join(fit.summary().lower().split()).replace("are nan", "")
    if fit.status == jv.Status.CONVERGED:
        assert_allclose(fit.loglike, oracle.loglike(fit.params, y), atol=1e-4)
        assert np.isfinite(fit.cov_params).all()


@pytest.mark.parametrize(
    ("columns", "highest"),
    [(["realgdp", "cpi", "tbilrate"], -662.694), (["realgdp", "realcons", "realinv"], -819.846)],
)
def test_a_var_in_levels_reaches_its_maximum_and_keeps_its_errors(columns, highest):
    table = macrodata.load_pandas().data[columns]
    y = np.where(table.columns == "tbilrate", table, 100 * np.log(table))
    fit = warned(jv.Status.BOUNDARY, y, (2, 0))
    assert fit.loglike > highest and not fit.degenerate
    assert_allclose(fit.loglike, oracle.loglike(fit.params, y), atol=1e-3)
    least_squares = VAR(y).fit(2).stderr[1:].reshape(2, 3, 3).mT
    assert_allclose(fit.stderr["phi"], least_squares, 0.1)
    assert np.isnan(fit.stderr["mu"]).all()
    assert np.isfinite(fit.impulse_response(8, orthogonal=True).upper).all()


def test_tol_sets_the_accuracy():
    fine, rough = (jv.fit(Y, (1, 1), tol=tol, starts=1) for tol in (1e-8, 0.1))
    assert rough.evaluations < fine.evaluations
    assert (np.abs(vector(rough) - vector(fine)) < 0.1 * np.sqrt(np.diag(fine.cov_params))).all()
    assert np.abs(fine.gradient["phi"]).max() < 1e-6


def test_monitor_reports_and_changes_nothing(capsys):
    seen = []
    fit = jv.fit(Y, (1, 1), starts=1, monitor=seen.append)
    assert [p.iteration for p in seen[:-1]] == list(range(1, fit.iterations + 1))
    assert (np.diff([p.loglike for p in seen]) > -1e-8).all()
    assert seen[-1].gradient_norm < seen[0].gradient_norm
    scaled = np.linalg.inv(fit.cov_params)
    scaled /= np.sqrt(np.outer(np.diag(scaled), np.diag(scaled)))
    assert_allclose(seen[-1].condition, np.linalg.cond(scaled), 1e-6)
    assert jv.fit(Y, (1, 1), starts=1, monitor=3).loglike == fit.loglike
    assert capsys.readouterr().out.count("iteration") == fit.iterations // 3 + 1


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.02)], ids=["lbfgs", "adam"])
def test_optax_optimizers_reach_the_same_maximum(optimizer):
    fit, own = jv.fit(Y[:, 0], (1, 1), optimizer=optimizer), jv.fit(Y[:, 0], (1, 1))
    assert fit.status == jv.Status.CONVERGED
    assert fit.evaluations != own.evaluations
    assert_allclose(vector(fit), vector(own), atol=1e-4)


def test_conditional_var_is_least_squares():
    fit = jv.fit(Y, (1, 0), method="conditional", mean=False, stderr=None)
    assert_allclose(fit.coef["phi"][0], np.linalg.lstsq(Y[:-1], Y[1:])[0].T, atol=1e-5)
    shocks = np.vstack([Y[:1], Y[1:] - Y[:-1] @ fit.coef["phi"][0].T])
    assert_allclose(fit.coef["sigma"], shocks.T @ shocks / 200, 1e-4)


def test_fixed_values_that_need_help_to_be_admissible():
    fixed = {"phi1[y1,y1]": 1.2, "sigma[y1,y2]": 2.0}
    fit = jv.fit(Y, (1, 0), fixed=fixed, stderr=None)
    assert fit.coef["phi"][0, 0, 0] == 1.2
    assert fit.coef["sigma"][0, 1] == 2.0
    assert_allclose(fit.loglike, oracle.loglike(fit.params, Y), 1e-10)


def test_a_model_with_nothing_free_is_only_evaluated():
    fit = jv.fit(Y, (1, 0), fixed=TRUTH._replace(theta=[])._asdict())
    assert fit.names == []
    assert_allclose(fit.loglike, oracle.loglike(TRUTH._replace(theta=TRUTH.theta[:0]), Y), 1e-11)


def test_ctrl_c_reaches_a_running_search(ctrl_c):
    jv.fit(Y, (1, 1))
    finished = []
    timer = threading.Timer(0.05, _thread.interrupt_main)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        finished.append(jv.fit(Y, (1, 1), starts=1000, tol=1e-12))
    assert not finished
