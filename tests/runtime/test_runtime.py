"""Compilations are few, and the disk cache can only ever cost one."""

import gc
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._optimize import problem
from jaxvarma._optimize.bfgs import search_kernel
from jaxvarma._runtime import compiler, disk_cache, programs
from jaxvarma._runtime.jobs import Runner
from tests import oracle


def searches():
    return sum(key.kernel is search_kernel for key in programs._programs)


def test_rolling_refits_starts_and_fixed_values_reuse_programs():
    y = oracle.sample(0, oracle.random_params(3, 1, 1, 1, 0.8, 0.2), 260)
    before, fit = searches(), None
    for n in range(200, 261):
        fit = jv.fit(y[:n], (1, 1), start=fit, stderr=None)
    after = searches()
    assert after - before <= 2  # its own, for either length
    for value in (0.1, 0.2):
        jv.fit(y[::-1], (1, 1), fixed={"phi": value}, stderr=None)
    assert searches() == after


def test_differencing_shares_the_search():
    y = oracle.sample(0, oracle.random_params(3, 1, 1, 1, 0.8, 0.2), 200)
    fit, before = jv.fit(y, (1, 1), stderr=None), searches()
    levels = np.r_[0, y.cumsum()]
    assert_allclose(jv.fit(levels, (1, 1, 1), mean=True, stderr=None).loglike, fit.loglike)
    assert searches() == before


def test_a_pure_var_has_one_program_for_every_length(monkeypatch):
    monkeypatch.setattr(problem, "_allowance", lambda *_: None)
    y = oracle.sample(0, oracle.random_params(0, 2, 1, 0), 30_000)
    jv.fit(y[:50], (1, 0), stderr=None)
    before = searches()
    fit = jv.fit(y, (1, 0), stderr=None)
    assert searches() == before
    shocks = (y[1:] - fit.params.mu) - (y[:-1] - fit.params.mu) @ fit.params.phi[0].T
    later = normal_density(shocks, fit.params.sigma)
    assert_allclose(fit.loglike, oracle.loglike(fit.params, y[:1]) + later, 1e-12)


def normal_density(rows, cov):
    quadratic = (rows @ np.linalg.inv(cov) * rows).sum()
    return -(len(rows) * np.linalg.slogdet(2 * np.pi * cov)[1] + quadratic) / 2


def test_the_users_settings_are_neither_changed_nor_felt():
    y = oracle.shipped("nag")
    with jax.numpy_rank_promotion("raise"), jax.debug_nans(True), jax.enable_x64(False):
        before = dict(jax.config.values)
        with jax.transfer_guard("disallow"):
            fit = jv.fit(y, (1, 0))
        assert dict(jax.config.values) == before
    assert gc.isenabled()
    assert_allclose(fit.loglike, oracle.loglike(fit.params, y), 1e-11)


def cubes(setting, x):
    return (x**3 + setting,)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A function that runs a tiny kernel as a new process would, and counts its compilations."""
    monkeypatch.setenv("JAXVARMA_CACHE", str(tmp_path / "cache"))
    builds, build = [], programs.lower
    monkeypatch.setattr(programs, "lower", lambda key: builds.append(1) or build(key))

    def run(setting=1):
        monkeypatch.setattr(programs, "_programs", {})
        runner = Runner(cubes, setting, (), compiler.OptimizationLevel.FUSED)
        assert_allclose(runner(np.arange(2), np.array([2.0, 3]))[0], np.array([8, 27]) + setting)
        return len(builds)

    return run


def test_second_use_loads_silently_from_a_private_folder(cache, tmp_path, capfd):
    assert (cache(), cache(), cache(2)) == (1, 1, 2)
    assert (tmp_path / "cache").stat().st_mode & 0o777 == 0o700
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("harm", ["cut", "flipped", "swapped", "stale", "shared", "off", "a file"])
def test_a_harmed_cache_costs_a_compilation(harm, cache, tmp_path, monkeypatch):
    cache()
    (entry,) = (tmp_path / "cache").iterdir()
    content = entry.read_bytes()
    if harm in ("cut", "flipped"):
        entry.write_bytes(content[:99] + (b"" if harm == "cut" else b"\xff" + content[100:]))
    elif harm == "swapped":
        cache(5)
        (other,) = set((tmp_path / "cache").iterdir()) - {entry}
        other.replace(entry)
    elif harm == "stale":
        monkeypatch.setattr(disk_cache, "_fingerprint", lambda: b"another release")
    elif harm == "shared":
        (tmp_path / "cache").chmod(0o777)
    else:
        monkeypatch.setenv("JAXVARMA_CACHE", "off" if harm == "off" else str(entry))
    assert cache() == 2 + (harm == "swapped")


def test_only_a_person_is_told_of_a_long_compilation_and_only_once(cache, monkeypatch, capsys):
    compile_it = programs._compile
    monkeypatch.setattr(
        programs, "_compile", lambda *work: threading.Timer(0.2, compile_it, work).start()
    )
    monkeypatch.setattr(programs, "_PATIENCE", 0)
    programs._explain_the_wait.cache_clear()
    cache(1)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(programs, "is_watched", lambda: True)
    cache(2), cache(3)
    assert capsys.readouterr().err.count("compiling") == 1


def test_the_cache_is_bounded(cache, tmp_path, monkeypatch):
    cache()
    (first,) = (tmp_path / "cache").iterdir()
    os.utime(first, (0, 0))
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 1.5 * first.stat().st_size)
    cache(2)
    assert len(list((tmp_path / "cache").iterdir())) == 1
    assert not first.exists()


JOB = """
import numpy as np, jax.numpy as jnp
from jaxvarma._runtime.compiler import OptimizationLevel
from jaxvarma._runtime.jobs import Runner
def kernel(setting, a):
    return (a / jnp.linalg.eigh(a)[0] / 2,)
print(Runner(kernel, 0, (), OptimizationLevel.FUSED)(np.arange(1), 4 * np.eye(3)[None])[0].sum())
"""


def new_process(folder, **variables):
    environment = os.environ | {"JAXVARMA_CACHE": str(folder / "cache")} | variables
    command = [sys.executable, "-c", JOB]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


def test_processes_share_a_cache_even_for_programs_that_call_lapack(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        runs = [*pool.map(new_process, [tmp_path] * 2), new_process(tmp_path)]
    assert [done.stdout + done.stderr for done in runs] == ["1.5\n"] * 3
    assert len(list((tmp_path / "cache").iterdir())) == 1


BEYOND_ONE_FUNCTION = {
    "svd": lambda xp, a: xp.linalg.pinv(a) * xp.linalg.norm(a, 2),
    "qr": lambda xp, a: abs(xp.linalg.qr(a)[1]),
    "eig": lambda xp, a: abs(xp.linalg.eigvals(a)).max(),
    "solve": lambda xp, a: xp.linalg.solve(a, xp.linalg.cholesky(a)),
    "sort": lambda xp, a: xp.sort(a),
    "top_k": lambda xp, a: xp.partition(a[0], 0)[0],
    "fft": lambda xp, a: xp.fft.fft(a).real,
}


def users_function(name, a):
    return (BEYOND_ONE_FUNCTION[name](jnp, a),)


@pytest.mark.parametrize("name", BEYOND_ONE_FUNCTION)
def test_a_small_program_may_call_the_runtime(name):
    a = np.array([[3.0, 1, 0.5], [1, 2, 0.2], [0.5, 0.2, 1]])
    (found,) = Runner(users_function, name, (), compiler.OptimizationLevel.QUICK)(
        np.arange(1), a[None]
    )
    assert_allclose(found[0], BEYOND_ONE_FUNCTION[name](np, a), 1e-12, 1e-14)


def test_a_program_from_the_cache_of_jax_itself_leaves_no_broken_entry(tmp_path):
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    new_process(tmp_path, JAXVARMA_CACHE="off", **theirs)
    assert list((tmp_path / "jax").iterdir())
    new_process(tmp_path, **theirs)
    assert new_process(tmp_path).stdout == "1.5\n"


def test_work_spread_over_threads_keeps_its_order_and_its_errors():
    runner = Runner(cubes, 1, (), compiler.OptimizationLevel.FUSED, job_seconds=1.0)
    x = np.arange(100.0)
    assert_allclose(runner(np.arange(100), x)[0], x**3 + 1)
    short = Runner(sums, 0, (np.ones(3),), compiler.OptimizationLevel.FUSED, job_seconds=1.0)
    with pytest.raises(IndexError):
        short(np.array([0, 1, 2, 3]), x[:4])


def sums(setting, x, y):
    return (x + y,)
