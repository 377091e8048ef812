import os

import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation():
    """These tests compile much and run little. The graph passes of XLA still all run."""
    name = "jax_disable_most_optimizations"
    before = jax.config.values[name]
    jax.config.update(name, "JAXVARMA_TEST_OPTIMIZED" not in os.environ)
    yield
    jax.config.update(name, before)
