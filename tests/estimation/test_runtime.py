"""Compilations are few, and the disk cache can only ever cost one."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._estimation.bfgs import search_kernel
from jaxvarma._estimation.runtime import compiler, disk_cache
from jaxvarma._estimation.runtime.jobs import Runner
from tests import oracle


def searches():
    return sum(recipe.kernel is search_kernel for recipe in compiler._programs)


def test_rolling_refits_starts_and_fixed_values_reuse_programs():
    y = oracle.sample(0, oracle.random_params(3, 1, 1, 1, 0.8, 0.2), 260)
    before, fit = searches(), None
    for n in range(200, 261):
        fit = jv.fit(y[:n], (1, 1), start=fit, stderr=None)
    after = searches()
    assert after - before <= 2
    for value in (0.1, 0.2):
        jv.fit(y[::-1], (1, 1), fixed={"phi": value}, stderr=None)
    assert searches() == after


def test_a_pure_var_has_one_program_for_every_length():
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
        fit = jv.fit(y, (1, 0))
        assert dict(jax.config.values) == before
    assert_allclose(fit.loglike, oracle.loglike(fit.params, y), 1e-11)


def cubes(setting, x):
    return (x**3 + setting,)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A function that runs a tiny kernel as a new process would, and counts its compilations."""
    monkeypatch.setenv("JAXVARMA_CACHE", str(tmp_path / "cache"))
    builds, build = [], compiler._build
    monkeypatch.setattr(compiler, "_build", lambda recipe: builds.append(1) or build(recipe))

    def run(setting=1):
        monkeypatch.setattr(compiler, "_programs", {})
        runner = Runner(cubes, setting, (), compiler.Effort.FUSED)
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


def test_the_cache_is_bounded(cache, tmp_path, monkeypatch):
    cache()
    (first,) = (tmp_path / "cache").iterdir()
    os.utime(first, (0, 0))
    monkeypatch.setattr(disk_cache, "MOST_BYTES", 1.5 * first.stat().st_size)
    cache(2)
    assert len(list((tmp_path / "cache").iterdir())) == 1
    assert not first.exists()


def test_processes_share_a_cache_even_for_programs_that_call_lapack(tmp_path):
    (tmp_path / "job.py").write_text("""
import numpy as np, jax.numpy as jnp
from jaxvarma._estimation.runtime.compiler import Effort
from jaxvarma._estimation.runtime.jobs import Runner
def kernel(setting, a):
    return (jnp.linalg.solve(a, jnp.linalg.cholesky(a)),)
print(Runner(kernel, 0, (), Effort.LIBRARY)(np.arange(1), 4 * np.eye(3)[None])[0].sum())
""")

    def run(_):
        environment = os.environ | {"JAXVARMA_CACHE": str(tmp_path / "cache")}
        command = [sys.executable, tmp_path / "job.py"]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        return done.stdout + done.stderr

    with ThreadPoolExecutor(2) as pool:
        assert [*pool.map(run, range(2)), run(2)] == ["1.5\n"] * 3
    assert len(list((tmp_path / "cache").iterdir())) == 1
