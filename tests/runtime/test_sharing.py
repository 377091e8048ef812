"""Small models share general programs until they are repeated, and only counts decide."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._optimize import problem
from jaxvarma._optimize.bfgs import search_kernel
from jaxvarma._runtime import jobs, programs
from tests import oracle

Y = oracle.sample(2, oracle.random_params(2, 2, 1, 1), 150)
X = np.random.default_rng(0).normal(size=150)


@pytest.fixture
def used(monkeypatch):
    """The keys of the programs that have run."""
    keys, program = [], programs.program
    monkeypatch.setattr(jobs.programs, "program", lambda r: keys.append(r) or program(r))
    return keys


@pytest.fixture
def no_allowance(monkeypatch):
    """Searches are compiled from their first step."""
    monkeypatch.setattr(problem, "_allowance", lambda *_: None)


@pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")
@pytest.mark.parametrize("orders", [[(0, 1), (1, 1), (2, 1)], [(1, 0), (2, 0), (4, 0)]])
def test_orders_means_and_a_regressor_share_one_search(orders, used, no_allowance):
    for order in orders:
        for mean, exog in ((True, None), (False, None), (True, X), (False, X)):
            fit = jv.fit(Y, order, mean=mean, exog=exog, starts=2)
            rest = Y if exog is None else Y - X[:, None] * fit.coef["beta"].T
            assert_allclose(fit.loglike, oracle.loglike(fit.params, rest), 1e-9)
            ahead = fit.forecast(1, None if exog is None else [0.0])
            mean, stderr = oracle.condition(fit.params, np.vstack([rest, [np.nan] * 2]))
            assert_allclose([ahead.mean[0], ahead.stderr[0]], [mean[-1], stderr[-1]], 1e-6)
    # A fit that is not identified also needs the exact Hessian.
    assert len({r for r in used if r.kernel is search_kernel}) == 1 and len(set(used)) <= 2


def test_a_first_fit_compiles_nothing_if_it_is_easy_and_otherwise_its_search(used):
    fit = jv.fit(Y, (1, 1))
    assert fit.converged and fit.summary() and fit.forecast(3) and not used
    longer = jv.fit(Y, (1, 1), starts=200)
    assert longer.summary() and longer.forecast(3)
    assert [key.kernel for key in set(used)] == [search_kernel]
    assert_allclose(longer.cov_params, fit.cov_params, atol=1e-6)


def test_repeated_work_earns_its_own_program_and_the_same_answer(used, no_allowance, monkeypatch):
    fits = [jv.fit(Y, (1, 1))]
    (each,) = programs._seconds.values()
    monkeypatch.setattr(programs, "SECONDS_TO_EARN", 2.5 * each)
    sizes = [used[-1].setting.form.size]
    for _ in range(4):
        fits.append(jv.fit(Y, (1, 1)))
        sizes.append(used[-1].setting.form.size)
    assert sizes == [19] * 3 + [13] * 2
    assert_allclose(fits[0].loglike, fits[-1].loglike, 1e-12)
    assert_allclose(fits[0].cov_params, fits[-1].cov_params, atol=1e-9)
    assert fits[0].evaluations == fits[-1].evaluations


def test_cheap_fits_compile_nothing_and_dear_ones_earn_sooner(used):
    for _ in range(10):
        jv.fit(Y, (1, 1))
    (cheap,) = programs._seconds.values()
    assert not used and 0 < cheap < programs.SECONDS_TO_EARN / 5
    jv.fit(Y, (1, 1), starts=200)
    (total,) = programs._seconds.values()
    assert total > 2 * cheap


def test_other_threads_are_not_counted():
    with ThreadPoolExecutor(1) as pool:
        assert all(pool.map(programs.is_repeated, [1] * 20))
    assert not programs.is_repeated(1)
    with programs.in_bulk():
        assert programs.is_repeated(1)
    assert programs.is_repeated(1)


SCRIPT = """
import os, sys
if sys.argv[1] == "slow" and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import numpy as np, jaxvarma as jv
jv._runtime.programs.SECONDS_TO_EARN = 0.01
y = np.random.default_rng(0).normal(size=(100, 2)).cumsum(axis=0) % 5
for k in range(10):
    fit = jv.fit(y[k:], (1, 0), stderr=None)
    print(fit.loglike.hex(), fit.params.phi.tobytes().hex(), fit.forecast(2).upper.tobytes().hex())
"""


def test_a_script_gives_the_same_numbers_whatever_the_cache_and_the_cores(tmp_path):
    def run(pace):
        environment = os.environ | {"JAXVARMA_CACHE": str(tmp_path)}
        command = [sys.executable, "-c", SCRIPT, pace]
        return subprocess.run(command, env=environment, capture_output=True, check=True).stdout

    first = run("slow")
    assert len(first.splitlines()) == 10 and list(tmp_path.iterdir())
    assert run("fast") == first
    for entry in sorted(tmp_path.iterdir())[::2]:
        entry.unlink()
    assert run("fast") == first
