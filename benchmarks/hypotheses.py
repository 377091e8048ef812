"""How often each test rejects at 5% on 200 rows: when its hypothesis holds, and when it does not."""

import contextlib
import functools

import jax.numpy as jnp
import numpy as np

import jaxvarma as jv

from . import common

ROWS, FOR_SIZE, FOR_POWER, DEPARTURE = 200, 1000, 300, 0.2


def params(phi, theta=()):
    m = len(phi)
    sigma = 0.7 * np.eye(m) + 0.3
    return jv.Params(np.array([phi]), np.reshape(theta, (-1, m, m)), sigma, np.zeros(m))


def var(c, count):
    return common.panel(1, params([[0.7, c], [-0.3, 0.5]]), ROWS, count)


def varma(c, count):
    """The second series can cause the first through `theta` alone."""
    return common.panel(2, params([[0.7, 0], [-0.3, 0.5]], [[-0.4, c], [0.2, -0.5]]), ROWS, count)


def three(c, count):
    phi = [[0.6, 0.2, 0], [-0.2, 0.5, 0], [0.2, 0.1, 0.4]]
    theta = [[-0.4, -0.3, c], [0.2, -0.5, 0], [0, 0.2, -0.4]]
    return common.panel(3, params(phi, theta), ROWS, count)


def echelon(c, count):
    """The indices (1, 0), with `phi0[1, 0] = -c`: the first series causes the second through it."""
    rows = np.array([[1], [c]])
    return common.panel(4, params(rows * [0.7, 0], rows * [-0.3, 0.5]), ROWS, count)


def cointegrated(c, count):
    """The first series closes the gap to the second, which answers with the loading `c / 2`."""
    a = common.panel(5, params(np.zeros((2, 2))), ROWS + 50, count)
    y = np.zeros_like(a)
    for t in range(1, ROWS + 50):
        y[:, t] = y[:, t - 1] + (y[:, t - 1] @ [[1], [-1]]) * [-0.3, c / 2] + a[:, t]
    return y[:, 50:]


@functools.cache
def fitted(design, c, count, order, shrink=None):
    return jv.fit_many(design(c, count), order, shrink=shrink)


def each(design, order, test, **options):
    """Return a case: the test of each sample, still to be run."""
    return lambda c, count: [
        functools.partial(test, fit) for fit in fitted(design, c, count, order, **options)
    ]


def ratio(c, count):
    smaller = jv.fit_many(varma(c, count), (1, 1), fixed={"phi1[y1,y2]": 0, "theta1[y1,y2]": 0})
    pairs = zip(smaller, fitted(varma, c, count, (1, 1)), strict=True)
    return [functools.partial(jv.likelihood_ratio, *pair) for pair in pairs]


def long_run(coef):
    return jnp.linalg.inv(jnp.eye(2) - coef["phi"][0])[0, 1]


def granger(cause, effect):
    return lambda fit: fit.granger(cause, effect)


CASES = {
    "granger, VAR(1)": each(var, (1, 0), granger(1, 0)),
    "granger, VARMA(1,1)": each(varma, (1, 1), granger(1, 0)),
    "granger, VARMA(1,1) with a third series": each(three, (1, 1), granger(2, 0)),
    "granger, VAR(1) with shrink": each(var, (1, 0), granger(1, 0), shrink="auto"),
    "granger, Echelon((1, 0))": each(echelon, jv.Echelon((1, 0)), granger(0, 1)),
    "granger, ErrorCorrection(2, 0, 1)": each(
        cointegrated, jv.ErrorCorrection(2, 0, 1), granger(0, 1)
    ),
    "wald, a long-run effect in the VAR(1)": each(var, (1, 0), lambda fit: fit.wald(long_run)),
    "likelihood_ratio, the two zeros of the VARMA(1,1)": ratio,
}


def rejections(tests):
    p_values = []
    for test in tests:
        with contextlib.suppress(ValueError):  # A fit on the boundary has no standard errors.
            p_values.append(test().p_value)
    return f"{np.mean(np.less(p_values, 0.05)):.1%}", len(tests) - len(p_values)


common.header("Test", "Size", "Power", "Refused")
for name, case in CASES.items():
    (size, refused), (power, more) = map(
        rejections, (case(0, FOR_SIZE), case(DEPARTURE, FOR_POWER))
    )
    common.row(name, size, power, refused + more)
