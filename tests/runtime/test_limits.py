"""What a process keeps is bounded, and it stays within the cores and devices that it is given."""

import os
import subprocess
import sys
import threading
import weakref
from concurrent.futures import CancelledError, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxvarma._runtime import compiler, executors, programs
from jaxvarma._runtime.compiler import OptimizationLevel
from jaxvarma._runtime.executors import completed
from jaxvarma._runtime.jobs import Runner

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's own files")


def shifted(setting, x):
    return (x + setting,)


def runner(setting):
    return Runner(shifted, setting, (), OptimizationLevel.QUICK)


def run(setting):
    assert runner(setting)(np.arange(1), np.ones(1))[0] == 1 + setting


@pytest.fixture
def no_programs(monkeypatch):
    """An empty store, and a stand-in for the package so that other tests keep their code."""
    monkeypatch.setattr(programs, "_programs", {})
    monkeypatch.setattr(programs, "_PACKAGE", "stand_in")
    monkeypatch.setitem(sys.modules, "stand_in", type(sys)("stand_in"))


def test_the_least_recently_used_go_and_one_in_use_still_runs(no_programs, monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 8)
    key = runner(100).key(((),))
    in_use = programs.program(key)
    idle = weakref.ref(programs.program(runner(101).key(((),))).executable)
    for setting in range(1, 10):
        run(0)
        run(setting)
        assert len(programs._programs) <= 8
    kept = {key.setting for key in programs._programs}
    assert {0, 9} <= kept and not {1, 100, 101} & kept
    assert idle() is None
    assert (in_use.run(np.ones((key.width, 2))) == 101).all()
    run(101)


@on_linux
def test_dropped_programs_and_jitted_functions_give_their_maps_back(no_programs, monkeypatch):
    def code_maps():
        with open("/proc/self/maps") as lines:
            return sum("x" in line.split()[1] for line in lines)

    ours = sys.modules["stand_in"].scaled = jax.jit(lambda k, x: jnp.sin(k * x), static_argnums=0)
    traces = []
    users = jax.jit(lambda x: traces.append(1) or x + 1)
    users(1.0)
    for setting in range(6):
        run(setting)
    before = code_maps()
    for setting in range(6, 11):
        run(setting)
        ours(setting, 1.0)
    each = (code_maps() - before) / 5
    assert each >= 2
    monkeypatch.setattr(programs, "map_limit", lambda: 100)
    run(11)
    assert len(programs._programs) == 6
    assert code_maps() - before < each
    assert users(1.0) == 2 and traces == [1]


def test_cores_keep_to_the_users_limit(monkeypatch):
    assert 1 <= compiler.cores() <= os.cpu_count()
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert compiler.cores() == 1 and executors.process_pool() is None


WITHIN_A_POOL = """
import multiprocessing, os
from concurrent.futures import ProcessPoolExecutor

def task():
    from jaxvarma._runtime import executors
    executors.cores, executors._IDLE_SECONDS = lambda: 2, None  # Idle workers would never exit.
    return executors.process_pool().submit(os.getpid).result() != os.getpid()

if __name__ == "__main__":
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(pool.submit(task).result())
"""


def test_a_worker_of_another_pool_exits_without_waiting_for_ours_to_idle(tmp_path):
    (tmp_path / "job.py").write_text(WITHIN_A_POOL)
    command = [sys.executable, tmp_path / "job.py"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout, done.stderr) == (0, "True\n", "")


def test_beside_an_accelerator_a_loop_takes_the_cpu(monkeypatch):
    platforms = {None: ["gpu 0", "gpu 1"], "cpu": ["cpu 0"]}

    def local_devices(backend=None):
        if backend not in platforms:
            raise RuntimeError(f"Unknown backend {backend}")
        return platforms[backend]

    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert compiler.devices(vectorize=False) == ("cpu 0",)
    assert compiler.devices(vectorize=True) == ("gpu 0", "gpu 1")
    with jax.default_device("cpu"):
        assert compiler.devices(vectorize=True) == ("cpu 0",)
    del platforms["cpu"]
    assert compiler.devices(vectorize=False) == ("gpu 0",)


ON_THE_SECOND_DEVICE = """
import jax, numpy as np
from jaxvarma._runtime import programs
from jaxvarma._runtime.compiler import OptimizationLevel
from jaxvarma._runtime.executors import completed
from jaxvarma._runtime.jobs import Runner
def kernel(setting, x):
    return (2 * x,)
def work(vectorize):
    runner = Runner(kernel, 0, (), OptimizationLevel.QUICK, vectorize)
    assert runner(np.arange(1), np.ones(1))[0] == 2
    key = runner.key(((),))
    with jax.enable_x64(True):
        result = programs.program(key).executable(np.ones((key.width, 2)))
    return sorted(device.id for device in result.devices())
assert work(False) == [0] and work(True) == [0, 1]
with jax.default_device(jax.devices()[1]):
    assert dict(completed(work, enumerate([False, True]), None, 2, [])) == {0: [1], 1: [1]}
    programs._programs.clear()
    programs.lower = None  # It must now come from the disk.
    assert work(False) == [1]
"""


def test_the_default_device_is_obeyed_in_threads_and_from_the_disk(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAXVARMA_CACHE": str(tmp_path / "c")}
    command = [sys.executable, "-c", ON_THE_SECOND_DEVICE]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def squared(setting, a):
    return (a @ a,)


@pytest.mark.parametrize("precision", ["bfloat16", "BF16_BF16_F32", "TF32_TF32_F32"])
def test_the_users_matmul_precision_is_not_felt(precision):
    a = np.random.default_rng(0).normal(size=(1, 3, 3))
    with jax.default_matmul_precision(precision):
        (found,) = Runner(squared, precision, (), OptimizationLevel.QUICK)(np.arange(1), a)
    np.testing.assert_allclose(found, a @ a, rtol=1e-13)


def test_tasks_cancelled_by_a_shutdown_are_done_here():
    pool, release, redone, results = ThreadPoolExecutor(1), threading.Event(), [], {}
    pool.submit(release.wait)

    def tasks():
        yield from enumerate([-1, -2, -3])
        pool.shutdown(wait=False, cancel_futures=True)
        release.set()

    def consume():
        results.update(completed(abs, tasks(), pool, 1, redone))

    thread = threading.Thread(target=consume, daemon=True)
    thread.start()
    thread.join(60)
    assert results == {0: 1, 1: 2, 2: 3}
    assert [type(error) for error in redone] == [CancelledError] * 3
