"""Calls that need the data's values say what to use under a JAX transformation."""

import jax
import numpy as np
import pytest

import jaxvarma as jv

Y = np.random.default_rng(0).normal(size=(60, 2))
CALLS = {
    "fit": lambda y: jv.fit(y, (1, 0)),
    "rows": lambda y: jv.fit(list(y), (1, 0)),
    "exog": lambda x: jv.fit(Y, (1, 0), exog=x),
    "auto": jv.auto,
    "batch": lambda y: jv.fit_many(y[None], (1, 0)),
    "dict": lambda y: jv.auto_many({"a": y}),
    "batch of exog": lambda x: jv.fit_many([Y], (1, 0), exog=x[None]),
    "update": lambda y: jv.fit(Y, (1, 0)).update(y),
    "given": lambda y: jv.fit(Y, (1, 0)).forecast(2, given=y[:2]),
    "identify": jv.identify,
    "select_order": lambda y: jv.select_order(y, 1, 1),
    "cointegration_test": lambda y: jv.cointegration_test(y, 1),
    "backtest": lambda y: jv.backtest(y, {"auto": jv.auto}),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_traced_data_are_refused_with_advice(call):
    for transformed in (jax.jit(call), jax.grad(call), lambda y: jax.vmap(call)(y[None])):
        with pytest.raises((TypeError, ValueError), match=r"is traced.*jv\.loglike"):
            transformed(Y)
