"""Where the disk cache lives, and which code it may hold."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxvarma
from jaxvarma._runtime import disk_cache, programs
from jaxvarma._runtime.compiler import OptimizationLevel
from jaxvarma._runtime.jobs import Runner

UPGRADES = """
import pathlib, sys, numpy as np
from package._runtime.compiler import OptimizationLevel
from package._runtime.jobs import Runner
def upgrade():
    source = pathlib.Path("package/kernels.py")
    source.write_text(source.read_text().replace("x + 1", "x + 20"))
def run(setting):
    from package.kernels import kernel
    print(Runner(kernel, setting, (), OptimizationLevel.QUICK)(np.arange(1), np.zeros(1))[0][0])
"""


@pytest.mark.parametrize(
    ("steps", "printed"),
    [
        ("import package.kernels; upgrade(); run(0)", "1.0"),
        ("from package._runtime import disk_cache; disk_cache.digest(); upgrade(); run(0)", "20.0"),
    ],
    ids=["old code under the new digest", "new code under the old digest"],
)
def test_nothing_is_stored_after_an_upgrade_under_a_running_process(steps, printed, tmp_path):
    package = tmp_path / "package"
    shutil.copytree(Path(jaxvarma.__file__).parent / "_runtime", package / "_runtime")
    (package / "__init__.py").touch()
    (package / "kernels.py").write_text("def kernel(setting, x):\n    return (x + 1,)\n")
    done = subprocess.run(
        [sys.executable, "-c", UPGRADES + steps],
        cwd=tmp_path,
        env=os.environ | {"JAXVARMA_CACHE": str(tmp_path / "cache")},
        capture_output=True,
        text=True,
    )
    assert (done.stdout.strip(), done.stderr) == (printed, "")
    assert list((tmp_path / "cache").iterdir()) == []


def test_loading_is_silent_and_leaves_standard_error_alone(tmp_path, monkeypatch, capfd):
    monkeypatch.setenv("JAXVARMA_CACHE", str(tmp_path / "cache"))
    x = np.arange(64, dtype=np.float32)
    disk_cache.store("key", jax.jit(lambda x: 2 * x).lower(x).compile(), False, ())
    with monkeypatch.context() as patch:
        patch.delattr(os, "dup2")
        executable, _ = disk_cache.load("key", jax.devices("cpu")[0])
    np.testing.assert_array_equal(executable(x), 2 * x)
    assert capfd.readouterr() == ("", "")


def drawn(setting, x):
    return (x + jax.random.uniform(jax.random.key(0), (4,), x.dtype),)


def test_a_programs_random_numbers_ignore_the_users_setting(monkeypatch):
    monkeypatch.setenv("JAXVARMA_CACHE", "off")
    with jax.enable_x64(True), jax.threefry_partitionable(True):
        (expected,) = drawn(None, np.zeros(4))
    with jax.enable_x64(True), jax.threefry_partitionable(False):
        assert not np.allclose(drawn(None, np.zeros(4))[0], expected)
        (found,) = Runner(drawn, None, (), OptimizationLevel.QUICK)(np.arange(1), np.zeros((1, 4)))
    np.testing.assert_array_equal(found[0], expected)


def test_a_samplers_key_names_the_libraries_that_it_was_traced_from():
    blackjax = pytest.importorskip("blackjax")
    numpyro = pytest.importorskip("numpyro")

    from jaxvarma._bayes.density import Chart

    key = programs._key(
        Runner(drawn, Chart(None, (), False, None), (), OptimizationLevel.QUICK).key(())
    )
    assert repr(blackjax.__version__) in key and repr(numpyro.__version__) in key


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    return tmp_path / "home"


def test_a_tilde_is_the_home_folder(home, monkeypatch):
    monkeypatch.setenv("JAXVARMA_CACHE", "~/x")
    assert disk_cache.folder() == home / "x"
    monkeypatch.setenv("JAXVARMA_CACHE", "")
    monkeypatch.setenv("XDG_CACHE_HOME", "~/y")
    assert disk_cache.folder() == home / "y" / "jaxvarma"
    assert os.listdir() == ["home"]


def test_without_owners_to_check_only_the_users_profile_is_trusted(home, monkeypatch):
    monkeypatch.delattr(os, "getuid", raising=False)
    monkeypatch.setenv("JAXVARMA_CACHE", str(home / "mine"))
    assert disk_cache.folder() == home / "mine"
    monkeypatch.setenv("JAXVARMA_CACHE", str(home / ".." / "shared"))
    assert disk_cache.folder() is None
