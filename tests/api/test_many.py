import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._runtime import programs
from tests import oracle

pytestmark = pytest.mark.filterwarnings("ignore::jaxvarma.FitWarning")


def ragged(count, m):
    return [oracle.sample(i, oracle.random_params(i, m, 1, 1), 60 + 4 * i) for i in range(count)]


@pytest.mark.parametrize("m", [1, 2])
def test_each_member_equals_its_own_fit(m):
    ys = ragged(40, m)
    fits = jv.fit_many(ys, (1, 1))
    ahead = fits.forecast(3)
    assert fits.coef["phi"].shape == (40, 1, m, m)
    for i, y in enumerate(ys):
        alone = jv.fit(y, (1, 1))
        assert (fits.status[i], fits[i].starts) == (alone.status, alone.starts)
        assert fits.loglike[i] == fits[i].loglike == pytest.approx(alone.loglike, 1e-11)
        assert_allclose(fits.stderr["theta"][i], alone.stderr["theta"], 1e-6)
        assert_allclose(ahead.upper[i], alone.forecast(3).upper, atol=1e-5)  # within `tol`


def test_an_array_is_copied_and_its_params_are_ready_for_vmap():
    ys = np.array([y[:60, 0] for y in ragged(40, 1)])
    fits, listed, kept = jv.fit_many(ys, (1, 1)), jv.fit_many(list(ys), (1, 1)), ys.copy()
    ys[:] = 0
    assert np.array_equal(fits.forecast(2).mean, listed.forecast(2).mean)
    values = [oracle.loglike(jv.Params(*(a[i] for a in fits.params)), kept[i]) for i in range(40)]
    assert_allclose(values, fits.loglike, 1e-9)


def test_params_of_different_models_are_padded_with_zeros():
    ys = ragged(2, 1)
    fits = jv.auto_many(
        {"long": np.sin(np.arange(300.0)) + np.resize(ys[1], 300), "flat": np.ones(50), "none": []}
    )
    assert fits[0].params.phi.shape != fits[1].params.phi.shape
    for i in range(2):
        lags = len(fits[i].params.phi)
        assert np.array_equal(fits.params.phi[i, :lags], fits[i].params.phi)
        assert not fits.params.phi[i, lags:].any()
    assert np.isnan(fits.params.sigma[2]).all()


def test_bad_members_get_their_reasons_and_change_nothing():
    good = ragged(2, 1)
    bad = {
        "constant": np.ones(50),
        "too few": [1.0],
        "all missing": np.full(50, np.nan),
        "text": ["a", "b"],
        "most series have 1": np.ones((50, 2)),
        "no rows": [],
    }
    with pytest.warns(jv.FitWarning, match="6 BAD_DATA") as caught:
        fits = jv.fit_many({"first": good[0], **bad, "last": good[1]}, (1, 1))
    assert len(caught) == 1
    assert list(fits.status[1:-1]) == [jv.Status.BAD_DATA] * 6
    assert all(reason in fits[reason].message for reason in bad)
    assert np.array_equal(fits.loglike[[0, -1]], jv.fit_many(good, (1, 1)).loglike)
    assert np.isnan(fits.forecast(2).mean).all(axis=(1, 2)).tolist() == [False, *[True] * 6, False]
    assert fits.table().loc["constant", "status"] == "BAD_DATA"
    with pytest.raises(ValueError, match="was not fitted"):
        fits["constant"].forecast(1)


@pytest.mark.parametrize("m", [1, 2])
def test_wild_members_end_in_a_status_and_never_an_exception(m):
    rng = np.random.default_rng(m)

    def column(n):
        t, noise = np.arange(n), rng.normal(size=n)
        shapes = [t, t**2, t == n // 2, t > n // 2, np.sin(t), (-1.0) ** t, 1.3**t, noise**9]
        shapes += [noise, noise.cumsum().cumsum(), rng.poisson(0.1, n), 1e9 + noise * 1e-5]
        return shapes[rng.integers(12)] + rng.choice([0, 1e-9, 1e-3]) * rng.normal(size=n)

    ys = [np.column_stack([column(n) for _ in range(m)]) for n in rng.integers(4, 90, 60)]
    fits = jv.fit_many(ys, (1, 1))
    fitted = fits.status != jv.Status.BAD_DATA
    assert fitted.sum() > 45
    assert np.isfinite(fits.loglike[fitted]).all()
    for i in np.flatnonzero(fits.status == jv.Status.CONVERGED):
        assert_allclose(fits.loglike[i], oracle.loglike(fits[i].params, ys[i]), atol=1e-2)
        assert np.isfinite(fits.cov_params[i]).all()


def test_every_form_of_input_gives_the_same_fits():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 50, 1))
    ys = np.stack([y[:50] for y in ragged(3, 1)]) + 2 * x
    options = {"order": (1, 0), "stderr": None}
    fits = jv.fit_many(ys, exog=x, **options)
    assert_allclose(fits.coef["beta"], 2, atol=0.7)
    times = pd.period_range("2020-01", periods=50, freq="M")
    columns = {"shop": np.repeat(list("abc"), 50), "month": times.append([times, times])}
    long = pd.DataFrame(columns | {"sales": ys.ravel(), "price": x.ravel()})
    shuffled = jv.fit_many(
        long.sample(frac=1, random_state=0), id="shop", time="month", exog=["price"], **options
    )
    assert np.array_equal(shuffled.table().loglike[list("abc")], fits.loglike)
    assert np.array_equal(jv.fit_many(list(ys), exog=list(x), **options).loglike, fits.loglike)
    ahead = shuffled["b"].forecast(1, [1.0]).mean
    assert str(ahead.index[0]) == "2024-03"
    assert_allclose(fits.forecast(1, np.ones((3, 1, 1))).mean[1], ahead)
    twice = jv.fit_many(
        pd.concat([long, long[:1]]), id="shop", time="month", exog="price", **options
    )
    assert "2020-01 is repeated" in twice["a"].message
    with pytest.raises(ValueError, match="needs id="):
        jv.fit_many(long, (1, 0))


def test_a_long_table_keeps_its_dates_and_its_time_can_be_a_regressor():
    y, months = ragged(1, 1)[0][:, 0], pd.period_range("2020-01", periods=60, freq="M")
    one = pd.DataFrame({"sales": y}, months)
    long = pd.concat({7: one, 9: one[::-1]}, names=["shop", "month"])
    with pytest.warns(jv.FitWarning, match="first 9: .* not in increasing order"):
        fits = jv.fit_many(long, (1, 0), id="shop", stderr=None)
    assert str(fits[0].forecast(1).mean.index[0]) == "2025-01"
    with pytest.raises(IndexError, match=r"ids.index\(9\)"):
        fits[9]
    numbered = one.assign(shop="a", t=range(60))[::-1]
    trend = jv.fit_many(numbered, (1, 0), id="shop", time="t", exog="t", stderr=None)
    assert_allclose(
        trend.loglike[0], jv.fit(y, (1, 0), exog=np.arange(60), stderr=None).loglike, 1e-13
    )
    for keys in ({"id": ["shop", "shop"]}, {"id": []}, {"id": "t", "time": "t"}):
        with pytest.raises(ValueError, match="a column of its own"):
            jv.fit_many(numbered, (1, 0), **keys)


def test_columns_are_aligned_by_name_after_a_bad_first_member():
    table = pd.DataFrame(ragged(1, 2)[0], columns=["a", "b"])
    fits = jv.fit_many([table[["a"]], table, table[["b", "a"]]], (1, 1))
    assert np.array_equal(fits.coef["phi"][1], fits.coef["phi"][2])
    assert fits.names[1] == "phi1[a,b]"


def test_many_lengths_share_a_program():
    ys = ragged(40, 1)
    jv.fit_many(ys[:1], (1, 1), stderr=None)
    before = {key for key in programs._programs if key.kernel.__name__ == "search_kernel"}
    jv.fit_many(ys, (1, 1), stderr=None)
    assert {r for r in programs._programs if r.kernel.__name__ == "search_kernel"} == before


def test_an_executor_that_loses_work_loses_no_series():
    class Lossy(ThreadPoolExecutor):
        def submit(self, function, series):
            if series.lengths[0] != 60:
                return super().submit(function, series)
            lost = Future()
            lost.set_exception(RuntimeError("worker died"))
            return lost

    ys = ragged(4, 1)
    with Lossy(2) as pool, pytest.warns(jv.FitWarning, match="worker died"):
        fits = jv.fit_many(ys, (1, 1), executor=pool)
    assert np.array_equal(fits.loglike, jv.fit_many(ys, (1, 1)).loglike)


def test_a_closed_executor_loses_no_series():
    ys, pool = ragged(3, 1), ThreadPoolExecutor(1)
    pool.shutdown()
    with pytest.warns(jv.FitWarning, match="they ran here"):
        fits = jv.fit_many(ys, (1, 1), executor=pool)
    assert_allclose(fits.loglike[0], oracle.loglike(fits[0].params, ys[0]), 1e-10)


def test_ctrl_c_stops_the_threads_too(ctrl_c):
    ys = ragged(40, 1)
    jv.fit_many(ys[:2], (1, 1), stderr=None)
    before = set(threading.enumerate())

    def interrupt():
        # Not while the series are read: JAX's hook in the garbage collector can swallow it.
        while len(set(threading.enumerate()) - before) < 2:
            time.sleep(0.01)
        time.sleep(0.3)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        threading.Thread(target=interrupt, daemon=True).start()
        jv.fit_many(ys * 200, (1, 1), stderr=None, starts=1000)  # minutes for each chunk
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive()


def test_dask_cluster_with_a_worker_killed_midway():
    ys = ragged(40, 1) * 5
    expected = jv.fit_many(ys, (1, 1), stderr=None)
    with warnings.catch_warnings(action="ignore"):
        from distributed import Client, LocalCluster

        settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
        with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
            client, killed = Client(cluster), threading.Event()
            victim = next(iter(client.run(os.getpid).values()))

            class Saboteur:
                """Kills a worker when the first result comes back, with the rest still queued."""

                def submit(self, *task):
                    future = pool.submit(*task)
                    future.add_done_callback(self.strike)
                    return future

                def strike(self, _):
                    if not killed.is_set():
                        killed.set()
                        os.kill(victim, signal.SIGKILL)

            pool, original = client.get_executor(pure=False), client.get_executor
            client.get_executor = lambda **_: Saboteur()
            hurt = jv.fit_many(ys, (1, 1), stderr=None, executor=client)
            client.get_executor = original
            whole = jv.fit_many(ys[:4], (1, 1), stderr=None, executor=client)
            assert victim not in client.run(os.getpid).values()
            client.close()
    assert np.array_equal(hurt.loglike, expected.loglike)
    assert np.array_equal(whole.loglike, expected.loglike[:4])


def test_vectorized_path_on_several_devices(tmp_path):
    ys = np.stack([y[:60] for y in ragged(7, 1)])
    np.save(tmp_path / "ys.npy", ys)
    code = """
import jax, numpy as np, jaxvarma as jv
from jaxvarma._runtime import programs
fits = jv.fit_many(np.load("ys.npy"), (1, 1), vectorize=True, stderr=None)
program = next(p.result() for key, p in programs._programs.items() if key.vectorize)
assert len(program.executable.output_shardings.device_set) == jax.device_count() == 3
np.save("loglike.npy", fits.loglike)
"""
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    subprocess.run([sys.executable, "-c", code], env=environment, cwd=tmp_path, check=True)
    expected = jv.fit_many(ys, (1, 1), stderr=None).loglike
    assert_allclose(np.load(tmp_path / "loglike.npy"), expected, atol=1e-6)


def test_select_order_nests_and_compiles_once(capsys):
    y = oracle.shipped("nag")
    before = sum(key.kernel.__name__ == "search_kernel" for key in programs._programs)
    choice = jv.select_order(y, 2, 2, criterion="bic", progress=True, stderr=None)
    assert sum(r.kernel.__name__ == "search_kernel" for r in programs._programs) <= before + 1
    grid = choice.table.pivot(index="p", columns="q", values="loglike").to_numpy()
    assert (np.diff(grid, axis=0) >= 0).all()
    assert (np.diff(grid, axis=1) >= 0).all()
    assert choice.best.order == (1, 0, 0)
    assert choice.best.bic == choice.table.bic.min()
    assert "orders" in capsys.readouterr().err


def test_the_selected_fit_equals_a_direct_one():
    y = oracle.shipped("nag")
    best, direct = jv.select_order(y, 1, 1).best, jv.fit(y, (1, 0))
    assert best.names == direct.names
    assert_allclose(best.cov_params, direct.cov_params, 1e-3, 1e-6)
    assert_allclose(best.forecast(2).mean, direct.forecast(2).mean, 1e-4)
    assert jv.select_order(y[:6], 1, 1).table.status.iloc[-1] == "BAD_DATA"
