import os
import signal
import tempfile

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The workers already use every core.
# One cache of compiled code for the whole run, shared by its workers, and never the user's own.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxvarma-tests-")
    os.environ["JAXVARMA_CACHE"] = os.environ.get("JAXVARMA_TEST_CACHE", _cache.name)

import jax
import pytest

from jaxvarma._runtime import programs


@pytest.fixture(autouse=True)
def no_earlier_calls():
    """Which program a fit runs in depends on the calls before it, so each test starts afresh."""
    programs._seconds.clear()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def ctrl_c():
    """Python's own handler of the signal, which a run in the background starts without."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def pytest_unconfigure():
    if "PYTEST_XDIST_WORKER" not in os.environ:
        _cache.cleanup()
