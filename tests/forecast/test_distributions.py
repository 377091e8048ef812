"""Predictive distributions, against SciPy's laws, quadrature and simulation."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from jaxvarma._distributions.base import Sampled
from jaxvarma._distributions.closed_forms import Mixture, Student, StudentSums
from jaxvarma._distributions.wrappers import Mapped, Patched, Stack
from jaxvarma._prep.relations import Relations
from jaxvarma._sktime.exact_relations import Split

MEAN = np.array([[0.5, -1.0], [1.0, 0.2]])
COV = np.array([[[1.0, 0.3], [0.3, 0.25]], [[1.5, -0.2], [-0.2, 0.5]]])
SD = np.sqrt(COV.diagonal(axis1=1, axis2=2))
Q = np.array([0.01, 0.1, 0.5, 0.8, 0.975])
VALUES = np.array([[0.1, 0.4], [3.0, 0.9]])


def t_law(df, mean=0.0, sd=1.0):
    return stats.norm(mean, sd) if np.isinf(df) else stats.t(df, mean, sd * np.sqrt(1 - 2 / df))


def crps_of(cdf, value, low=-np.inf):
    left = integrate.quad(lambda x: cdf(x) ** 2, low, value)[0]
    return left + integrate.quad(lambda x: (1 - cdf(x)) ** 2, value, np.inf)[0]


def log_slope(y):
    return -np.log(y)


def poisson(count, seed):
    return np.random.default_rng(seed).poisson([0.3, 4.0, 0.0], (count, 1, 3))


def sums(df, parts, added=0.0):
    cov = np.cumsum(parts)[:, None, None] * 1.0
    return StudentSums(cov[:, 0] * 0, cov, cov - cov[0], cov * 0 + added, np.array([[df]]), None)


@pytest.mark.parametrize("df", [2.1, 5, 300, np.inf])
def test_the_t_and_the_normal(df):
    found, law = Student(MEAN, COV, df), t_law(df, MEAN, SD)
    assert_allclose(found.quantile(Q), law.ppf(Q[:, None, None]), 1e-8)
    crps, log_score, below, at_most = found.scores(VALUES)
    assert_allclose([log_score, below, at_most], [law.logpdf(VALUES), *[law.cdf(VALUES)] * 2])
    assert_allclose(crps[1, 0], crps_of(t_law(df, 1, SD[1, 0]).cdf, 3), 1e-6)
    assert stats.kstest(law.cdf(found.draw(2000, 0))[:, 1, 1], "uniform").pvalue > 0.01


@pytest.mark.parametrize("df", [2.1, 3, 8, 39, 41, 500, 1e6])
def test_a_sum_of_one_term_is_the_t(df):
    found, law = sums(df, [4, 0]), t_law(df, 0, 2)
    assert_allclose(found.quantile(Q)[:, 1, 0], law.ppf(Q), 1e-4, 1e-12)
    for x in (0.0, -0.7, 5.0, -60.0):
        crps, log_score, _, cdf = found.scores(np.full((2, 1), x))[:, 1, 0]
        assert_allclose(cdf, law.cdf(x), atol=1e-6)
        assert_allclose(log_score, law.logpdf(x), 1e-3)
        assert_allclose(crps, Student(np.zeros((1, 1)), np.full((1, 1, 1), 4), df).crps(x)[0], 1e-4)


@pytest.mark.parametrize("df", [2.2, 3, 10])
@pytest.mark.parametrize("sd", [0.6, 7])
def test_sums_of_t_shocks_are_their_convolution(df, sd):
    first, second = t_law(df, 0, 1), t_law(df, 0, sd)
    cases = ((sums(df, [1, sd**2]), second), (sums(df, [1, 0], sd**2), stats.norm(0, sd)))
    for found, other in cases:
        upper = found.quantile(np.array([0.95]))[0]
        grid = np.sinh(np.linspace(-9, 9, 20001))
        chance = np.trapezoid(first.pdf(grid) * other.cdf(upper[1] - grid), grid)
        density = np.trapezoid(first.pdf(grid) * other.pdf(upper[1] - grid), grid)
        assert_allclose([chance, np.exp(found.log_density(upper)[1, 0])], [0.95, density], 1e-4)


@pytest.mark.parametrize("df", [2.2, 3])
def test_forty_steps_of_heavy_shocks_hold_their_share(df):
    walks = t_law(df).rvs((100_000, 40), random_state=0).cumsum(axis=1)
    shares = (walks <= sums(df, np.ones(40)).quantile(Q)[:, None, :, 0]).mean(axis=1)
    assert_allclose(shares.T, np.tile(Q, (40, 1)), atol=0.007)


def test_tails_stay_in_order_however_far_out():
    for df in (2.1, 4, 30, 500):
        found, q = sums(df, 0.9 ** np.arange(20)), 10.0 ** -np.arange(1, 13)
        assert (np.diff(found.quantile(q), axis=0) <= 1e-6).all()
        far = [found.log_density(np.full((20, 1), x)) for x in (3, 10, 30, 100, 1e4, 1e9)]
        assert (np.diff(far, axis=0) <= 0).all() and np.isfinite(far).all()
        assert_array_equal(found.probabilities(np.full((20, 1), np.inf))[1], 1)


def test_a_mixture():
    centres, scales = np.array([-2.0, 0.0, 5.0]), np.array([1.0, 0.5, 2.0])
    parts = stats.t(6, centres, scales)
    mean, cov = np.ones((1, 1)), np.full((1, 1, 1), parts.var().mean() + centres.var())
    found = Mixture(mean, cov, None, centres[:, None, None], scales[:, None, None], np.array(6))
    assert_allclose(parts.cdf(found.quantile(Q)[:, 0]).mean(axis=1), Q, 1e-8)
    crps, log_score = found.scores(mean * 3)[:2, 0, 0]
    assert_allclose(log_score, np.log(parts.pdf(3).mean()))
    assert_allclose(crps, crps_of(lambda x: parts.cdf(x).mean(), 3), 2e-3)


def test_paths_alone_give_the_figures_of_their_law():
    exact = Student(MEAN, COV)
    found, values = Sampled(exact.draw, MEAN.shape), MEAN + SD * [[0.5, -1], [1.5, 0]]
    assert_allclose(found.quantile(Q), exact.quantile(Q), atol=0.1)
    assert_allclose(found.scores(values), exact.scores(values), atol=0.07)
    assert_allclose(found.moments[1], COV, atol=0.05)
    assert_array_equal(Sampled(exact.draw, MEAN.shape, MEAN).moments[0], MEAN)
    assert np.isfinite(found.log_density(MEAN + 1e6)).all()
    assert_array_equal(pickle.loads(pickle.dumps(found)).quantile(Q), found.quantile(Q))


def test_ties_are_point_masses():
    found, law = Sampled(poisson, (1, 3)), stats.poisson([0.3, 4.0, 0.0])
    assert_array_equal(found.quantile(Q[1:4])[:, 0], law.ppf(Q[1:4, None]))
    values = np.array([0.0, 3.0, 0.0])
    crps, *others = found.scores(values[None])[:, 0]
    assert_allclose(others, [law.logpmf(values), law.cdf(values - 1), law.cdf(values)], atol=0.04)
    counts = np.arange(40)[:, None]
    assert_allclose(crps, ((law.cdf(counts) - (counts >= values)) ** 2).sum(axis=0), atol=0.02)
    unseen = found.log_density(np.array([[9.0, 2.5, 1.0]]))[0]
    assert np.isfinite(unseen[:2]).all() and unseen[2] == -np.inf
    doubled = Mapped(found, partial(np.multiply, 2), partial(np.multiply, 0.5), np.ones_like)
    assert_allclose(doubled.log_density(2 * values[None]), [others[0]])


def test_undoing_a_logarithm_gives_the_lognormal():
    found = Mapped(Student(MEAN, COV), np.exp, np.log, log_slope, 0)
    law, (mean, cov) = stats.lognorm(SD, scale=np.exp(MEAN)), found.moments
    assert_allclose(found.quantile(Q), law.ppf(Q[:, None, None]))
    assert_allclose([mean, cov.diagonal(axis1=1, axis2=2)], [law.mean(), law.var()], 1e-6)
    assert_allclose(cov[:, 0, 1], mean.prod(axis=1) * np.expm1(COV[:, 0, 1]), 0.2)
    crps, log_score, _, cdf = found.scores(VALUES)
    assert_allclose([log_score, cdf], [law.logpdf(VALUES), law.cdf(VALUES)])
    assert_allclose(crps[1, 0], crps_of(stats.lognorm(SD[1, 0], scale=np.e).cdf, 3, 0), 2e-3)
    for outside in (0, -1):
        assert_array_equal(found.scores(0 * MEAN + outside)[1:, 0, 0], [-np.inf, 0, 0])


def test_a_floor_gathers_what_lies_below_it():
    found, law = Mapped(Student(MEAN, COV), floor=0), stats.norm(MEAN, SD)
    mean = MEAN * law.sf(0) + SD**2 * law.pdf(0)
    assert_allclose(found.moments[0], mean, atol=3e-4)
    assert_allclose(found.quantile(Q), law.ppf(Q[:, None, None]).clip(0))
    assert_allclose(found.scores(0 * MEAN)[1:], [law.logcdf(0), 0 * MEAN, law.cdf(0)])
    assert_allclose(found.log_density(VALUES), law.logpdf(VALUES))
    assert found.draw(100, 0).min() == 0


def test_a_shift_keeps_exact_moments_and_a_sure_cell():
    cov = COV * [[[1, 0], [0, 0]]]
    base = Patched(Student(MEAN, cov, 2.5), Student(MEAN[:1], cov[:1], 2.5), np.s_[..., :1, :])
    found = Mapped(base, partial(np.add, VALUES), partial(np.add, -VALUES))
    assert_allclose(found.moments[0], MEAN + VALUES)
    assert_allclose(found.moments[1], cov, atol=1e-12)
    assert_allclose(found.scores(MEAN + VALUES)[:, :, 1].T, [[0, 0, 0, 1]] * 2, atol=1e-15)


@pytest.mark.parametrize("kind", ["t", "paths"])
def test_series_that_are_exact_functions_of_others(kind):
    base = Student(MEAN, COV, 5)
    base = base if kind == "t" else Sampled(base.draw, MEAN.shape)
    weights = np.array([[0, 0], [1, 0], [1, -2], [0, 1.0]])
    offset = np.array([[7, 0, 1, 0], [8, 0, 1, 0.0]])
    relations = Relations((0, 2), np.array([[7, 1, 0, 0, 0, 0], [1, 0, 0, 1, 0, -2.0]]))
    rows = np.zeros((2, 0)), np.arange(2)
    found = Split(relations, tuple("abcd"), 0).whole(base, *rows)
    assert_array_equal(found.quantile(Q)[..., [1, 3]], base.quantile(Q))
    assert_array_equal(found.quantile(Q)[..., 0], [[7, 8]] * len(Q))
    law = t_law(5, MEAN @ weights[2] + 1, np.sqrt(COV @ weights[2] @ weights[2]))
    assert_allclose(law.cdf(found.quantile(Q)[..., 2]).T, [Q, Q], atol=0.015)
    paths = found.draw(5, 0)
    assert_allclose(paths[..., 2], paths[..., 1] - 2 * paths[..., 3] + 1)
    lines = Relations((0, 1, 2, 3), np.c_[offset[0], offset[1] - offset[0], np.zeros((4, 4))])
    assert_array_equal(Split(lines, tuple("abcd"), 0).whole(None, *rows).draw(2, 0), [offset] * 2)


def test_a_stack_keeps_its_members_apart():
    parts = [Student(MEAN, COV), Sampled(Student(MEAN, COV).draw, MEAN.shape)]
    found = Stack([(0, parts[0]), (2, parts[1])], (3, 2, 2))
    for i, part in zip((0, 2), parts, strict=True):
        assert_array_equal(found.quantile(Q)[:, i], part.quantile(Q))
        assert_array_equal(found.scores(np.stack([VALUES] * 3))[:, i], part.scores(VALUES))
    paths = found.draw(2000, 0)
    assert np.isnan(paths[:, 1]).all() and np.isnan(found.moments[0][1]).all()
    assert abs(np.corrcoef(paths[:, 0, 0, 0], paths[:, 2, 0, 0])[0, 1]) < 0.07
