import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvarma as jv
from jaxvarma._core import params
from tests import oracle

PARAMS = oracle.random_params(0, 2, 1, 1)
Y = oracle.sample(0, PARAMS, 40)


def test_import_changes_no_setting_and_loads_no_heavy_library():
    code = """
import sys, os, jax, jax.extend  # which defines further settings
before, environment = dict(jax.config.values), dict(os.environ)
import jaxvarma
assert dict(jax.config.values) == before and dict(os.environ) == environment
assert not {"pandas", "tqdm", "optax", "matplotlib", "numpyro", "sktime"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_concrete_inputs_compute_in_float64_with_the_flag_off():
    with jax.enable_x64(False):
        assert abs(jv.loglike(PARAMS, Y) - oracle.loglike(PARAMS, Y)) < 1e-11
        inside = jax.jit(lambda x: x + jv.loglike(PARAMS, Y))(0.0)
    assert_allclose(inside, oracle.loglike(PARAMS, Y), 1e-6)


def test_a_transformation_with_the_flag_off_warns_once():
    params._warn_of_float32.cache_clear()
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            value, gradient = jax.value_and_grad(jv.loglike)(PARAMS, Y)
        jax.grad(jv.loglike)(PARAMS, Y)
    assert value.dtype == gradient.phi.dtype == np.float32
    assert_allclose(value, oracle.loglike(PARAMS, Y), 1e-5)
