"""Seeded models and data, timers and tables."""

import importlib.util
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxvarma as jv
from jaxvarma._model.lag_algebra import damp, radius
from jaxvarma._runtime.programs import in_bulk

warnings.simplefilter("ignore")


def shared_module(name):
    """Import a scoring script from ../shared, or skip the benchmark if that folder is absent."""
    if not (path := Path(__file__).parents[2] / "shared" / name).exists():
        print(f"Skipped: there is no ../shared/{name}, whose data cannot be shipped.")
        sys.exit()
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def model(seed, m, p, q):
    """Random coefficients, whose largest inverse roots are 0.7 (AR) and 0.5 (MA)."""
    rng = np.random.default_rng([seed, m, p, q])

    def polynomial(order, size):
        c = rng.normal(size=(order, m, m))
        return damp(c, size / radius(c)) if order else c

    root = rng.normal(size=(m, m))
    sigma = root @ root.T / m + np.eye(m) / 2
    return jv.Params(polynomial(p, 0.7), polynomial(q, 0.5), sigma, rng.normal(size=m))


def data(seed, params, n):
    return np.asarray(jv.simulate(jax.random.key(seed), params, n))


def panel(seed, params, n, count):
    """Return `count` samples, `(count, n, m)`."""
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), count)
        return np.asarray(jax.vmap(lambda key: jv.simulate(key, params, n))(keys))


def timed(function):
    """Return the seconds that one call took, and its result."""
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def fastest(function, seconds=0.5):
    """The shortest of repeated calls: on a shared machine, the longer ones are noise."""
    times = [timed(function)[0]]
    while sum(times) < seconds or (len(times) < 3 and sum(times) < 10 * seconds):
        times.append(timed(function)[0])
    return min(times)


def warm(fit, seconds=0.5):
    """The shortest time of a `fit` that has been repeated enough to earn its own programs."""
    with in_bulk():
        fit()
    return fastest(fit, seconds)


def in_compiled_loop(function, params, y, gradient=True, turns=100):
    """Seconds for one value, or value and gradient. Each turn depends on the last."""

    def turn(carry, y):
        if not gradient:
            value = function(carry[0], y)
            return jax.tree.map(lambda x: x + 1e-300 * value, carry[0]), value
        value, slope = jax.value_and_grad(function)(carry[0], y)
        return jax.tree.map(lambda x, g: x + 1e-300 * g, carry[0], slope), value

    loop = jax.jit(lambda p, y: jax.lax.fori_loop(0, turns, lambda _, c: turn(c, y), (p, 0.0)))
    params, y = jax.device_put((params, y))
    value = float(loop(params, y)[1])
    return fastest(lambda: jax.block_until_ready(loop(params, y))) / turns, value


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def row(*cells):
    def show(cell):
        return (
            (f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}")
            if isinstance(cell, float)
            else cell
        )

    print("| " + " | ".join(str(show(cell)) for cell in cells) + " |", flush=True)
